package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	connectTimeout = 2 * time.Second
	redialInterval = 100 * time.Millisecond
)

var errNoAnswer = errors.New("no answer")

// Node is a pool's connection to one node.
type Node struct {
	Addr string
	Conn *grpc.ClientConn // set once the node has been picked

	pool  *Pool
	given bool // its address is in the configuration

	// The pool's mutex guards the rest.
	name      string
	nameHash  uint64
	stop      context.CancelFunc // nil until connect
	probed    bool               // it has answered, or failed to
	reachable bool
	trouble   error // why it does not serve
}

func (n *Node) setName(name string) { n.name, n.nameHash = name, xxhash.Sum64String(name) }

// weight ranks the node for an affinity key (rendezvous hashing).
func (n *Node) weight(affinity uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	w := (n.nameHash ^ affinity) * odd
	return (w ^ w>>32) * odd
}

// setTrouble keeps the node from being picked until it next says that it serves.
func (n *Node) setTrouble(err error) {
	n.pool.mu.Lock()
	defer n.pool.mu.Unlock()
	n.trouble = err
}

func (n *Node) connect() {
	if n.stop != nil {
		return
	}
	var ctx context.Context
	ctx, n.stop = context.WithCancel(n.pool.ctx)
	var err error
	n.Conn, err = NewConn(n.Addr, n.pool.credentials, grpc.WithPerRPCCredentials(clusterHeader{n.pool}), grpc.WithContextDialer(dial))
	n.pool.watchers.Go(func() {
		if err != nil {
			n.lost(err)
			return
		}
		defer n.Conn.Close()
		for live := true; live; live = sched.Sleep(ctx, sched.System{}, redialInterval) {
			n.lost(n.watch(ctx))
		}
	})
}

// NewConn returns a connection to a node's client port, which is made on first use.
func NewConn(addr string, secured *security.Credentials, options ...grpc.DialOption) (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	if secured != nil {
		transport = credentials.NewTLS(secured.ClientConfig())
	}
	return grpc.NewClient("passthrough:///"+addr, append(options,
		grpc.WithTransportCredentials(transport),
		grpc.WithNoProxy(),
		grpc.WithConnectParams(grpc.ConnectParams{
			MinConnectTimeout: connectTimeout,
			Backoff:           backoff.Config{BaseDelay: redialInterval, Multiplier: 1.5, Jitter: 0.2, MaxDelay: Heartbeat},
		}),
		grpc.WithStaticStreamWindowSize(Window),
		grpc.WithStaticConnWindowSize(ConnWindow),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage)))...)
}

func (n *Node) watch(ctx context.Context) error {
	stream, err := tarnpb.NewDiscoveryClient(n.Conn).WatchNodes(ctx, &tarnpb.Empty{})
	for err == nil {
		var report *tarnpb.Nodes
		if report, err = stream.Recv(); err == nil {
			n.pool.learn(n, report)
		}
	}
	return FromStatus(err)
}

func (n *Node) lost(err error) {
	n.pool.mu.Lock()
	defer n.pool.mu.Unlock()
	n.probed, n.reachable, n.trouble = true, false, explain(err, n.pool.credentials != nil)
	n.pool.changed.Announce()
}

// explain finds the cause and the remedy in a connection error, which gRPC
// hands over only as text.
func explain(err error, secured bool) error {
	text := err.Error()
	switch {
	case strings.Contains(text, "connection refused"):
		return errors.New("connection refused; is a node listening there?")
	case strings.Contains(text, "does not look like a TLS handshake"):
		return fmt.Errorf("%w: the node does not use TLS; connect without a certificate", errs.ErrDenied)
	case strings.Contains(text, "another cluster"):
		return fmt.Errorf("%w: the node belongs to another cluster; check the address and the TLS directory", errs.ErrDenied)
	case strings.Contains(text, "remote error: tls:"):
		return fmt.Errorf("%w: the node refused this certificate; issue a new one with `tarn certs`", errs.ErrDenied)
	case strings.Contains(text, "ALPN"), strings.Contains(text, "no application protocol"):
		return errors.New("this is not a node's client port")
	case strings.Contains(text, "server preface") && !secured && !strings.Contains(text, "timeout"):
		return errors.New("no gRPC greeting; use the node's client port, and if it uses TLS a certificate (--tls DIR)")
	}
	return err
}

func dial(ctx context.Context, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return watchedConn{conn}, nil
}

// watchedConn breaks when a node's heartbeats stop, and all its calls with it.
type watchedConn struct{ net.Conn }

func (c watchedConn) Read(p []byte) (int, error) {
	if err := c.SetReadDeadline(time.Now().Add(Silence)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

// clusterHeader keeps calls from running on another cluster that has taken over
// a node's address.
type clusterHeader struct{ pool *Pool }

func (h clusterHeader) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{ClusterHeader: h.pool.Cluster()}, nil
}

func (clusterHeader) RequireTransportSecurity() bool { return false }
