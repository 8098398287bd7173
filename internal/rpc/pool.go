package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Bounds of the pause before a call is tried again.
const (
	minBackoff = time.Millisecond
	maxBackoff = 250 * time.Millisecond
)

// PoolConfig says how to reach a cluster.
type PoolConfig struct {
	Addrs  []string // in order of preference
	TLS    string   // a credentials directory; empty for clear text
	Pinned bool     // use no node but those in Addrs
}

// Pool knows the nodes of one cluster and which of them serve. It connects to a
// node when that node is first picked.
type Pool struct {
	credentials *security.Credentials
	pinned      bool
	ctx         context.Context // ends at Close
	cancel      context.CancelCauseFunc
	watchers    sync.WaitGroup

	mu      sync.Mutex
	cluster string
	nodes   []*Node // the given addresses first
	changed sched.Change
}

// NewPool checks the configuration and connects to nothing yet.
func NewPool(config PoolConfig) (*Pool, error) {
	if len(config.Addrs) == 0 {
		return nil, fmt.Errorf("%w: give the address of at least one node", errs.ErrInvalid)
	}
	p := &Pool{pinned: config.Pinned}
	for _, addr := range config.Addrs {
		addr = strings.TrimSpace(addr)
		_, port, err := net.SplitHostPort(addr)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		if err != nil || strings.Contains(addr, "/") {
			return nil, fmt.Errorf("%w: address %q is not HOST:PORT", errs.ErrInvalid, addr)
		}
		p.nodes = append(p.nodes, &Node{Addr: addr, pool: p, given: true})
	}
	if config.TLS != "" {
		var err error
		if p.credentials, err = security.Load(config.TLS, nil); err != nil {
			return nil, err
		}
	}
	p.ctx, p.cancel = context.WithCancelCause(context.Background())
	return p, nil
}

// Close ends all calls and connections.
func (p *Pool) Close() {
	p.mu.Lock()
	p.cancel(errs.ErrClosed)
	p.mu.Unlock()
	p.watchers.Wait()
}

// Cluster returns the cluster's identity, once a node has been picked.
func (p *Pool) Cluster() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cluster
}

type affinityKey struct{}

// WithAffinity makes Pick choose by key. All pools choose alike, and the loss of
// a node moves only the keys that it had.
func WithAffinity(ctx context.Context, key string) context.Context {
	return context.WithValue(ctx, affinityKey{}, xxhash.Sum64String(key))
}

// WithoutAffinity undoes WithAffinity.
func WithoutAffinity(ctx context.Context) context.Context {
	return context.WithValue(ctx, affinityKey{}, nil)
}

// Call runs f on a serving node. It runs f again, on whichever node then serves,
// while f returns an error or status that matches errs.ErrUnavailable or
// errs.ErrOverloaded. So f must be safe to repeat after those.
func (p *Pool) Call(ctx context.Context, f func(*Node) error) error {
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		node, err := p.Pick(ctx)
		if err != nil {
			return err
		}
		switch err = FromStatus(f(node)); {
		case err == nil || errors.Is(err, errs.ErrOutcomeUnknown):
			return err
		case errors.Is(err, errs.ErrUnavailable):
			node.setTrouble(err)
		case !errors.Is(err, errs.ErrOverloaded):
			return err
		}
		if !sched.Sleep(ctx, sched.System{}, backoff/2+rand.N(backoff/2)) {
			return fmt.Errorf("%w (%w)", err, ctx.Err())
		}
	}
}

// Pick waits for a node that serves: the best for the context's affinity key,
// or without one the first.
func (p *Pool) Pick(ctx context.Context) (*Node, error) {
	return p.pick(ctx, func(n *Node) bool { return n.trouble == nil })
}

// PickReachable is Pick for calls that a node answers even while it does not serve.
func (p *Pool) PickReachable(ctx context.Context) (*Node, error) {
	return p.pick(ctx, func(n *Node) bool { return n.reachable })
}

func (p *Pool) pick(ctx context.Context, suits func(*Node) bool) (*Node, error) {
	affinity, routed := ctx.Value(affinityKey{}).(uint64)
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		if p.ctx.Err() != nil {
			return nil, fmt.Errorf("client is %w", errs.ErrClosed)
		}
		var best *Node
		for _, n := range p.nodes {
			if n.probed && !suits(n) {
				continue
			}
			if best == nil || routed && n.weight(affinity) > best.weight(affinity) {
				best = n
			}
		}
		switch {
		case ctx.Err() != nil && best != nil && best.probed:
			return nil, ctx.Err()
		case ctx.Err() != nil:
			return nil, fmt.Errorf("%w: no node serves (%w): %s", errs.ErrUnavailable, ctx.Err(), p.troubles())
		case best != nil && best.probed:
			return best, nil
		case best != nil:
			best.connect()
		case p.deniedByAll():
			return nil, &remoteError{p.troubles(), errs.ErrDenied}
		}
		changed := p.changed.Next()
		p.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		case <-p.ctx.Done():
		}
		p.mu.Lock()
	}
}

func (p *Pool) deniedByAll() bool {
	for _, n := range p.nodes {
		if !errors.Is(n.trouble, errs.ErrDenied) {
			return false
		}
	}
	return true
}

func (p *Pool) troubles() string {
	var lines []string
	for _, n := range p.nodes {
		if n.stop != nil {
			lines = append(lines, fmt.Sprintf("%s: %v", n.Addr, cmp.Or(n.trouble, errNoAnswer)))
		}
	}
	return strings.Join(lines, "; ")
}

// learn takes in what a node says of itself and of the others.
func (p *Pool) learn(from *Node, report *tarnpb.Nodes) {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.changed.Announce()
	from.probed, from.reachable, from.trouble = true, true, nil
	from.setName(report.Name)
	if p.cluster == "" {
		p.cluster = report.Cluster
	}
	if report.Cluster != p.cluster {
		from.reachable, from.trouble = false, fmt.Errorf("%w: the node belongs to another cluster", errs.ErrDenied)
	} else if report.Trouble != "" {
		from.trouble = errors.New(report.Trouble)
	}
	if from.trouble != nil {
		return
	}
	for _, n := range p.nodes {
		for name, addr := range report.Addrs {
			if n.name == "" && n.Addr == addr {
				n.setName(name)
			}
		}
	}
	if !p.pinned {
		p.track(report.Addrs)
	}
}

// track forgets the discovered nodes that are gone, and adds the new ones.
func (p *Pool) track(addrs map[string]string) {
	p.nodes = slices.DeleteFunc(p.nodes, func(n *Node) bool {
		gone := !n.given && !n.reachable && addrs[n.name] != n.Addr
		if gone && n.stop != nil {
			n.stop()
		}
		return gone
	})
	for _, name := range slices.Sorted(maps.Keys(addrs)) {
		if !slices.ContainsFunc(p.nodes, func(n *Node) bool { return n.Addr == addrs[name] || n.name == name && n.reachable }) {
			node := &Node{Addr: addrs[name], pool: p}
			node.setName(name)
			p.nodes = append(p.nodes, node)
		}
	}
}
