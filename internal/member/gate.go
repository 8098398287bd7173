package member

import (
	"fmt"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
)

var errGateClosed = fmt.Errorf("%w: this node has let go of the volume", errs.ErrUnavailable)

// gate is a member's way to the device. It knows when the member's I/O has
// drained (F5), and how long the oldest has been waiting.
type gate struct {
	device.Device
	drained chan struct{}

	mu      sync.Mutex
	closed  bool
	running int
	cohorts []*cohort // oldest first; the last takes new I/O
}

// cohort is the I/O that began between two heartbeats.
type cohort struct {
	running int
	ended   sched.Time // all of it began before this
}

func newGate(dev device.Device) *gate {
	return &gate{Device: dev, drained: make(chan struct{}), cohorts: []*cohort{{}}}
}

func (g *gate) Read(p []byte, off int64) error {
	return g.pass(func() error { return g.Device.Read(p, off) })
}

func (g *gate) Write(p []byte, off int64) error {
	return g.pass(func() error { return g.Device.Write(p, off) })
}

func (g *gate) Sync() error { return g.pass(g.Device.Sync) }

func (g *gate) pass(io func() error) error {
	g.mu.Lock()
	if g.closed {
		g.mu.Unlock()
		return errGateClosed
	}
	c := g.cohorts[len(g.cohorts)-1]
	c.running++
	g.running++
	g.mu.Unlock()

	err := io()

	g.mu.Lock()
	defer g.mu.Unlock()
	c.running--
	if g.running--; g.closed && g.running == 0 {
		close(g.drained)
	}
	return err
}

func (g *gate) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed && g.running == 0 {
		close(g.drained)
	}
	g.closed = true
}

// stalled returns how long, at least, the oldest unfinished I/O has been running.
// Each call begins a new cohort.
func (g *gate) stalled(now sched.Time) time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if last := g.cohorts[len(g.cohorts)-1]; last.running > 0 {
		last.ended, g.cohorts = now, append(g.cohorts, new(cohort))
	}
	for len(g.cohorts) > 1 && g.cohorts[0].running == 0 {
		g.cohorts = g.cohorts[1:]
	}
	if len(g.cohorts) == 1 {
		return 0
	}
	return now - g.cohorts[0].ended
}
