package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"syscall"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/nbd"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/server"
)

// ports are a node's listeners other than the mesh's, and their servers. Any may be nil.
type ports struct {
	client, http, nbd net.Listener

	clientServer *server.Server
	httpServer   *http.Server
	nbdServer    *nbd.Server
}

// openPorts binds them all before any serves, so that a port in use stops the start.
func (h *Host) openPorts() (err error) {
	c := h.config
	peers := mesh.Config{Listen: c.Listen, Advertise: c.Advertise, Volume: h.disk.UUID, Dial: c.Dial, Logger: h.log}
	if h.credentials != nil {
		peers.ServerTLS, peers.ClientTLS = h.credentials.ServerConfig(security.Node), h.credentials.ClientConfig()
	}
	if err := security.CheckListen(c.Listen, h.credentials, c.Insecure); err != nil {
		return err
	}
	if h.mesh, err = mesh.Listen(peers); err != nil {
		return explainListen("--listen", c.Listen, err)
	}
	if h.ports.client, err = h.listen("--addr", c.ClientAddr); err != nil {
		return err
	}
	if h.ports.nbd, err = h.listenNBD(); err != nil {
		return err
	}
	h.ports.http, err = h.listen("--http", c.HTTPAddr)
	return err
}

func (h *Host) listen(flag, addr string) (net.Listener, error) {
	if addr == "" {
		return nil, nil
	}
	if err := security.CheckListen(addr, h.credentials, h.config.Insecure); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", addr)
	return listener, explainListen(flag, addr, err)
}

func explainListen(flag, addr string, err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%s is already in use: stop what listens there, or choose another port with %s", addr, flag)
	case err != nil:
		return fmt.Errorf("%s: %w", flag, err)
	}
	return nil
}

func (h *Host) servePorts() {
	h.handleCalls()
	h.caches = server.NewCaches(h.Run, h.ClientAddr(), h.credentials)
	p := &h.ports
	if p.client != nil {
		p.clientServer = server.New(server.Config{
			Cluster: h.disk.UUID.String(), Name: h.config.Name, Trouble: h.Why, Addrs: h.clientAddrs,
			Credentials: h.credentials, Logger: h.log,
		})
		p.clientServer.ServeTables(h.Run, h.caches)
		p.clientServer.Register(admin.Service(h), h, security.Admin)
		p.clientServer.ServeBlobs(h.Blobs())
		h.serveBackups(p.clientServer)
		clients := p.clientServer
		go h.serve("client", func() error { return clients.Serve(p.client) })
	}
	if p.nbd != nil {
		p.nbdServer = h.serveNBD()
	}
	if p.http != nil {
		p.httpServer = h.newHTTPServer()
		go h.serve("HTTP", h.serveHTTP)
	}
}

// handleCalls answers what other nodes ask of this one.
func (h *Host) handleCalls() {
	standingCall.Handle(h.mesh, func(context.Context, struct{}) (standing, error) { return h.standing(), nil })
	probeCall.Handle(h.mesh, h.answerProbe)
	accountCall.Handle(h.mesh, h.account)
	locksCall.Handle(h.mesh, h.ownLocks)
	drainCall.Handle(h.mesh, h.drainSelf)
	tuneCall.Handle(h.mesh, h.tuneSelf)
	dismissCall.Handle(h.mesh, h.dismissVoter)
	sizeCall.Handle(h.mesh, h.refreshSize)
}

func (h *Host) serve(port string, serve func() error) {
	if err := serve(); err != nil && !h.draining.Load() {
		h.log.Error("a port has stopped serving", "port", port, "error", err)
	}
}

// drainPorts sends clients to other nodes, and lets their requests finish until ctx ends.
func (h *Host) drainPorts(ctx context.Context) {
	var draining sync.WaitGroup
	defer draining.Wait()
	if s := h.ports.nbdServer; s != nil {
		draining.Go(func() { s.Shutdown(ctx) })
	}
	if s := h.ports.clientServer; s != nil {
		s.Shutdown(ctx)
		h.ports.clientServer = nil
	}
}

func (h *Host) closePorts() {
	h.drainPorts(h.ctx)
	if h.ports.httpServer != nil {
		h.ports.httpServer.Close()
	}
	for _, listener := range []net.Listener{h.ports.client, h.ports.http, h.ports.nbd} {
		if listener != nil {
			listener.Close()
		}
	}
}

// ClientAddr is where applications reach the node, or "" if they cannot.
func (h *Host) ClientAddr() string { return h.reachableAt(h.ports.client) }

// HTTPAddr is where the node shows its health and metrics, or "".
func (h *Host) HTTPAddr() string { return h.reachableAt(h.ports.http) }

// reachableAt names a port that listens on all addresses by the host that peers use.
func (h *Host) reachableAt(listener net.Listener) string {
	if listener == nil {
		return ""
	}
	if addr, ok := listener.Addr().(*net.TCPAddr); ok && addr.IP.IsUnspecified() {
		host, _, _ := net.SplitHostPort(h.Addr())
		return net.JoinHostPort(host, fmt.Sprint(addr.Port))
	}
	return listener.Addr().String()
}
