package mesh

import (
	"net"
	"sync"
)

// Addr is a node's advertised address, or any other text, as a net.Addr.
type Addr string

// Network implements net.Addr.
func (Addr) Network() string { return "tcp" }

func (a Addr) String() string { return string(a) }

// Inbox passes the connections of one service to a library that wants to accept them itself.
type Inbox struct {
	Conns  chan net.Conn
	Closed chan struct{}
	close  func()
}

// Inbox serves a service until the inbox is closed.
func (m *Mesh) Inbox(service string) *Inbox {
	in := &Inbox{Conns: make(chan net.Conn), Closed: make(chan struct{})}
	in.close = sync.OnceFunc(func() {
		m.Serve(service, nil)
		close(in.Closed)
	})
	m.Serve(service, func(conn net.Conn) {
		select {
		case in.Conns <- conn:
		case <-in.Closed:
			abort(conn)
		case <-m.ctx.Done():
			abort(conn)
		}
	})
	return in
}

// Close withdraws the service.
func (in *Inbox) Close() { in.close() }
