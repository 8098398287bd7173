package host

import (
	"sync/atomic"
)

// gate counts those inside, and can be closed to more.
type gate struct{ state atomic.Int64 }

const gateClosed = 1 << 62

func (g *gate) enter() bool {
	if g.state.Add(1)&gateClosed != 0 {
		g.leave()
		return false
	}
	return true
}

func (g *gate) leave()         { g.state.Add(-1) }
func (g *gate) close()         { g.state.Or(gateClosed) }
func (g *gate) isClosed() bool { return g.state.Load()&gateClosed != 0 }
func (g *gate) isEmpty() bool  { return g.state.Load()&^gateClosed == 0 }
