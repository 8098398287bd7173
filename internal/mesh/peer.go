package mesh

import (
	"context"
	"errors"
	"net"
	"runtime"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
)

const (
	redialPause = 50 * time.Millisecond
	// crossingWait is how long a dialler that lost a crossing waits for the winning connection.
	crossingWait = 250 * time.Millisecond
	// smallBatch is the size under which the writer lets other senders add to a write first.
	smallBatch = 1 << 10
	// keptBuffer is the largest queue whose memory is used again.
	keptBuffer = 1 << 20
	// forgetAfter is how long a peer with no connection and no messages is remembered.
	forgetAfter = time.Minute
)

var errCrossed = errors.New("the peer has dialled too")

// peer is the queue for one address, and the connection that it drains into.
type peer struct {
	mesh    *Mesh
	addr    string
	pending sched.Bell // the queue is no longer empty, or the connection has ended
	adopted sched.Bell // the peer's own dial has been accepted

	mu      sync.Mutex
	queue   []byte
	writing int // bytes taken from the queue and not yet written
	conn    net.Conn
	dialled bool // conn is this side's
	dialing bool
}

func (m *Mesh) peer(addr string) *peer {
	if p, ok := m.peers.Load(addr); ok {
		return p.(*peer)
	}
	p := &peer{mesh: m, addr: addr, pending: sched.NewBell(), adopted: sched.NewBell()}
	if first, lost := m.peers.LoadOrStore(addr, p); lost {
		return first.(*peer)
	}
	m.spawn(p.drain)
	return p
}

func (p *peer) enqueue(c Channel, payload []byte) {
	p.mu.Lock()
	idle := len(p.queue) == 0
	if len(payload) > MaxMessage || p.writing+len(p.queue)+frameHeader+len(payload) > maxQueue {
		p.mesh.overflows.Add(1)
	} else {
		p.queue = appendFrame(p.queue, c, payload)
	}
	p.mu.Unlock()
	if idle {
		p.pending.Ring()
	}
}

// drain writes all that has been queued in one system call, while senders fill
// a second buffer.
func (p *peer) drain() {
	defer context.AfterFunc(p.mesh.ctx, p.pending.Ring)()
	var batch []byte
	for p.mesh.ctx.Err() == nil && p.await() {
		if batch = p.take(batch); len(batch) > 0 {
			p.write(batch)
		}
		if cap(batch) > keptBuffer {
			batch = nil
		}
	}
}

// await waits for something to do, or forgets the peer and reports false.
func (p *peer) await() bool {
	p.mu.Lock()
	p.writing = 0
	connected := p.conn != nil || p.addr == p.mesh.Addr()
	p.mu.Unlock()
	if connected {
		<-p.pending // cheaper than a select, so Close rings too
		return true
	}
	if (sched.System{}).Wait(p.mesh.ctx, p.pending, forgetAfter) == nil {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn != nil || len(p.queue) > 0 {
		return true
	}
	// A sender that has just looked the peer up loses its message, as it may at any time.
	p.mesh.peers.Delete(p.addr)
	return false
}

func (p *peer) take(spare []byte) (batch []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) < smallBatch {
		p.mu.Unlock()
		runtime.Gosched()
		p.mu.Lock()
	}
	batch, p.queue, p.writing = p.queue, spare[:0], len(p.queue)
	return batch
}

// write drops the batch if the peer cannot be reached: the protocols above ask again.
func (p *peer) write(batch []byte) {
	if p.addr == p.mesh.Addr() {
		p.mesh.deliverBatch(p.addr, batch)
		return
	}
	conn, err := p.connect(false)
	if errors.Is(err, errCrossed) {
		_ = sched.System{}.Wait(p.mesh.ctx, p.adopted, crossingWait)
		conn, err = p.connect(true)
	}
	if err != nil {
		_ = sched.System{}.Wait(p.mesh.ctx, p.adopted, redialPause)
	} else if _, err := conn.Write(batch); err != nil {
		p.drop(conn, err)
	}
}

// connect returns the pair's connection, dialling if there is none.
func (p *peer) connect(insist bool) (net.Conn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn != nil {
		return p.conn, nil
	}
	select {
	case <-p.adopted: // rung for a connection that has ended since
	default:
	}
	p.dialing = true
	p.mu.Unlock()
	conn, err := p.mesh.dial(p.mesh.ctx, p.addr, hello{Service: messageService, Insist: insist})
	p.mu.Lock()
	p.dialing = false
	if err == nil {
		p.use(conn, true)
	} else if p.conn == nil {
		return nil, err
	}
	return p.conn, nil
}

// offer decides on a connection that the peer dialled. When both dial at once
// the lower address wins. The loser's dial may arrive after the winner's is in
// use, and looks just like that of a peer that has lost its connection; but
// only the latter dials again, and insists.
func (p *peer) offer(conn net.Conn, insist bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	ours := p.dialing || p.conn != nil && p.dialled
	if ours && p.mesh.Addr() < p.addr && !insist {
		refuse(conn, verdict{Crossed: true})
	} else if welcome(conn) == nil {
		p.use(conn, false)
		p.adopted.Ring()
	}
}

// use makes conn the pair's connection. The caller holds p.mu.
func (p *peer) use(conn net.Conn, dialled bool) {
	if p.conn != nil {
		abort(p.conn)
	}
	p.conn, p.dialled = conn, dialled
	disarm := context.AfterFunc(p.mesh.ctx, func() { abort(conn) })
	p.mesh.spawn(func() {
		defer disarm()
		p.drop(conn, p.mesh.deliverStream(p.addr, conn))
	})
}

func (p *peer) drop(conn net.Conn, cause error) {
	abort(conn)
	p.mu.Lock()
	current := p.conn == conn
	if current {
		p.conn = nil
	}
	p.mu.Unlock()
	if current && p.mesh.ctx.Err() == nil {
		p.pending.Ring()
		p.mesh.config.Logger.Debug("lost a peer connection", "peer", p.addr, "error", cause)
	}
}

// abort closes a connection without TLS's parting write, which can block.
func abort(conn net.Conn) {
	if secured, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = secured.NetConn()
	}
	conn.Close()
}
