// Package mesh connects the nodes of one volume through one TCP port each.
//
// A connection opens with a handshake that names a service. Messages travel on
// one connection a pair of nodes; Raft, gossip's streams and calls each dial
// their own.
package mesh

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
)

// acceptPause follows a failed Accept, which usually means no descriptor is free.
const acceptPause = 50 * time.Millisecond

// DialFunc opens a TCP connection.
type DialFunc func(ctx context.Context, addr string) (net.Conn, error)

// Config describes one node's end of the mesh.
type Config struct {
	Listen    string
	Advertise string    // where peers reach Listen; by default Listen itself
	Volume    uuid.UUID // peers of any other volume are refused

	ServerTLS, ClientTLS *tls.Config // both or neither
	Dial                 DialFunc    // optional
	Logger               *slog.Logger
}

// Mesh is safe for concurrent use.
type Mesh struct {
	config   Config
	listener net.Listener
	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	tasks    sync.WaitGroup

	receivers [channels]atomic.Pointer[Receiver]
	peers     sync.Map // address to *peer
	overflows atomic.Uint64

	mu       sync.Mutex
	services map[string]func(net.Conn)
}

// Listen opens the port. Until a service or receiver is set, what comes for it is refused or dropped.
func Listen(config Config) (*Mesh, error) {
	listener, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return nil, err
	}
	if config.Advertise == "" {
		if listener.Addr().(*net.TCPAddr).IP.IsUnspecified() {
			listener.Close()
			return nil, fmt.Errorf("peers cannot dial %q: listen on one address, or name one with --advertise", config.Listen)
		}
		config.Advertise = listener.Addr().String()
	}
	if config.Dial == nil {
		config.Dial = func(ctx context.Context, addr string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", addr)
		}
	}
	m := &Mesh{config: config, listener: listener, services: map[string]func(net.Conn){}}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.tasks.Go(m.accept)
	return m, nil
}

// Addr is the address by which peers know this node.
func (m *Mesh) Addr() string { return m.config.Advertise }

// Close drops what is queued, and returns once no receiver or call handler runs.
func (m *Mesh) Close() {
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	m.listener.Close()
	m.tasks.Wait()
}

// Serve hands each connection that is dialled for service to handle, which
// then owns it. A nil handle withdraws the service.
func (m *Mesh) Serve(service string, handle func(net.Conn)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if handle == nil {
		delete(m.services, service)
	} else {
		m.services[service] = handle
	}
}

// Dial connects to a service of the node at addr.
func (m *Mesh) Dial(ctx context.Context, addr, service string) (net.Conn, error) {
	return m.dial(ctx, addr, hello{Service: service})
}

// spawn runs a task that Close waits for, unless Close has begun.
func (m *Mesh) spawn(task func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() == nil {
		m.tasks.Go(task)
	}
}

func (m *Mesh) accept() {
	for {
		conn, err := m.listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			m.config.Logger.Warn("cannot accept a peer", "error", err)
			time.Sleep(acceptPause)
		default:
			m.tasks.Go(func() { m.admit(conn) })
		}
	}
}

func (m *Mesh) admit(raw net.Conn) {
	conn, h, err := m.receiveHello(raw)
	if err != nil {
		m.config.Logger.Debug("refused a connection", "from", raw.RemoteAddr(), "error", err)
		raw.Close()
		return
	}
	if h.Service == messageService {
		m.peer(h.From).offer(conn, h.Insist)
		return
	}
	m.mu.Lock()
	handle := m.services[h.Service]
	m.mu.Unlock()
	if handle == nil {
		refuse(conn, verdict{Refusal: fmt.Sprintf("it does not serve %q now", h.Service)})
	} else if welcome(conn) == nil {
		handle(conn)
	}
}
