// Package server is a node's gRPC port. It checks roles, pushes back under
// overload, and serves discovery, health, reflection and the Tables service.
// Other services register on it.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/tap"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	handshakeTimeout = 10 * time.Second
	pingInterval     = time.Second
	// flushTimeout is how long a stopping server lets its last answers travel.
	flushTimeout  = time.Second
	maxHeaderSize = 16 << 10
)

// Config connects a Server to its node.
type Config struct {
	Cluster     string                   // identifies the cluster
	Name        string                   // of this node
	Trouble     func() string            // why the node cannot run transactions, or ""; must not block
	Addrs       func() map[string]string // the client address of each node, by name; must not block
	Credentials *security.Credentials    // nil for clear text, where every caller may do everything
	Logger      *slog.Logger
	Limits      Limits
}

// Limits bound what clients can make a node hold. Zero means the default.
type Limits struct {
	Connections     int
	Calls           int           // gRPC calls and streams
	Transactions    int           // open at once
	TransactionSize int           // bytes in the requests of one transaction
	Memory          int           // bytes of requests and results, in all open transactions
	Idle            time.Duration // between the requests of one transaction
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Connections:     cmp.Or(l.Connections, 1024),
		Calls:           cmp.Or(l.Calls, 4096),
		Transactions:    cmp.Or(l.Transactions, 1024),
		TransactionSize: cmp.Or(l.TransactionSize, 64<<20),
		Memory:          cmp.Or(l.Memory, 256<<20),
		Idle:            cmp.Or(l.Idle, 30*time.Second),
	}
}

// Server serves one node's clients.
type Server struct {
	config Config
	grpc   *grpc.Server
	gate   *gate
	roles  map[string]security.Role // the least role of a service, if above Client
	calls  atomic.Int64

	ctx   context.Context // ends when the server stops
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// New returns a server on which services can register until Serve. The caller
// must call Shutdown.
func New(config Config) *Server {
	config.Limits = config.Limits.withDefaults()
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	s := &Server{config: config, roles: map[string]security.Role{}}
	s.ctx, s.stop = context.WithCancel(context.Background())

	options := []grpc.ServerOption{
		grpc.InTapHandle(s.screen),
		grpc.UnaryInterceptor(unaryStatus),
		grpc.StreamInterceptor(streamStatus),
		grpc.MaxRecvMsgSize(rpc.MaxMessage),
		grpc.MaxHeaderListSize(maxHeaderSize),
		grpc.StaticStreamWindowSize(rpc.Window),
		grpc.StaticConnWindowSize(rpc.ConnWindow),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: rpc.Silence}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval, PermitWithoutStream: true}),
	}
	if config.Credentials != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(config.Credentials.ServerConfig(security.Client))))
	}
	s.grpc = grpc.NewServer(options...)

	healthServer := health.NewServer()
	s.gate = newGate(config.Trouble, config.Limits, healthServer)
	grpc_health_v1.RegisterHealthServer(s.grpc, healthServer)
	serveReflection(s.grpc)
	tarnpb.RegisterDiscoveryServer(s.grpc, discovery{server: s})
	s.tasks.Go(func() { s.gate.monitor(s.ctx) })
	return s
}

// Register adds a service for callers whose role is least or above. Its handlers
// return plain errors, which become statuses.
func (s *Server) Register(service *grpc.ServiceDesc, handlers any, least security.Role) {
	s.roles[service.ServiceName] = least
	s.grpc.RegisterService(service, handlers)
}

// Admit counts a call as one open transaction until done is called. It refuses
// when the node is full, draining or not serving. The context that it returns
// ends if the node stops serving, with a cause that matches errs.ErrUnavailable.
func (s *Server) Admit(ctx context.Context) (_ context.Context, done func(), _ error) {
	ctx, cancel, err := s.gate.whileServing(ctx)
	if err != nil {
		return nil, nil, err
	}
	if err := s.gate.enter(); err != nil {
		cancel(nil)
		return nil, nil, err
	}
	return ctx, func() { cancel(nil); s.gate.leave() }, nil
}

// Serve accepts clients until Shutdown, and closes the listener.
func (s *Server) Serve(listener net.Listener) error {
	err := s.grpc.Serve(&limitedListener{Listener: listener, limit: int64(s.config.Limits.Connections)})
	if errors.Is(err, grpc.ErrServerStopped) {
		return nil
	}
	return err
}

// Shutdown sends new transactions to other nodes, lets the open ones finish
// until ctx ends, and closes all connections.
func (s *Server) Shutdown(ctx context.Context) {
	s.gate.drain(ctx)
	s.stop()
	cutOff := time.AfterFunc(flushTimeout, s.grpc.Stop)
	defer cutOff.Stop()
	s.grpc.GracefulStop()
	s.tasks.Wait()
}

// screen refuses a call before its message is read.
func (s *Server) screen(ctx context.Context, call *tap.Info) (context.Context, error) {
	caller, _ := peer.FromContext(ctx)
	if _, surplus := caller.Addr.(surplusAddr); surplus {
		return ctx, rpc.ToStatus(fmt.Errorf("%w: the node has its limit of %d connections; share one client, or use another node",
			errs.ErrOverloaded, s.config.Limits.Connections))
	}
	if err := s.authorize(caller, call); err != nil {
		return ctx, rpc.ToStatus(err)
	}
	if limit := s.config.Limits.Calls; s.calls.Add(1) > int64(limit) {
		s.calls.Add(-1)
		return ctx, rpc.ToStatus(fmt.Errorf("%w: the node has its limit of %d calls; try again shortly", errs.ErrOverloaded, limit))
	}
	context.AfterFunc(ctx, func() { s.calls.Add(-1) })
	return ctx, nil
}

func (s *Server) authorize(caller *peer.Peer, call *tap.Info) error {
	if meant := call.Header.Get(rpc.ClusterHeader); len(meant) > 0 && meant[0] != "" && meant[0] != s.config.Cluster {
		return fmt.Errorf("%w: the node belongs to another cluster", errs.ErrDenied)
	}
	if s.config.Credentials == nil {
		return nil
	}
	service, _, _ := strings.Cut(strings.TrimPrefix(call.FullMethodName, "/"), "/")
	least := max(s.roles[service], security.Client)
	secured, _ := caller.AuthInfo.(credentials.TLSInfo)
	if role := security.PeerRole(secured.State); role < least {
		return fmt.Errorf("%w: this needs a certificate with the role %s, and yours has the role %s", errs.ErrDenied, least, role)
	}
	return nil
}

func unaryStatus(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	response, err := handle(ctx, request)
	return response, rpc.ToStatus(err)
}

func streamStatus(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	return rpc.ToStatus(handle(service, stream))
}
