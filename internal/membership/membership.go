// Package membership finds peers and raises suspicions, with memberlist. Its
// opinions are hints: only a Raft entry expels a node.
package membership

import (
	"context"
	"crypto/sha256"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/hashicorp/memberlist"

	"github.com/tarn-db/tarn/internal/mesh"
)

// A killed node is probed within about two intervals, fails that probe after
// one more, and is given up suspicionProbes intervals later.
const (
	probeInterval   = 140 * time.Millisecond
	probeTimeout    = 70 * time.Millisecond
	suspicionProbes = 5

	streamTimeout = 2 * time.Second
	// rejoinInterval paces the search for lost peers, which memberlist forgets.
	rejoinInterval = time.Second
)

// Config describes one node's part in the gossip.
type Config struct {
	Name   string // of at most memberlist.MetaMaxSize bytes
	Mesh   *mesh.Mesh
	Volume uuid.UUID
	Key    []byte          // 32 bytes; by default derived from Volume
	Seeds  func() []string // the addresses of nodes that ought to be alive
	Logger *slog.Logger
	// Slowdown stretches the periods of probes and gossip, for a cluster that is in no hurry to expel.
	Slowdown int
}

// List is one node's opinion of which others live.
type List struct {
	config Config
	list   *memberlist.Memberlist
	stop   context.CancelFunc

	mu    sync.Mutex
	alive map[string]string // names by mesh address, which memberlist takes for the name
}

// Start joins the gossip in the background.
func Start(config Config) (*List, error) {
	l := &List{config: config, alive: map[string]string{}}
	c := memberlist.DefaultLANConfig()
	c.Name, c.Label, c.SecretKey = config.Mesh.Addr(), config.Volume.String(), config.Key
	if c.SecretKey == nil {
		// No secret, but stray bytes then never reach memberlist's decoder.
		key := sha256.Sum256([]byte("tarn gossip " + c.Label))
		c.SecretKey = key[:]
	}
	c.Transport, c.RequireNodeNames = newTransport(config.Mesh), true
	c.Events, c.Delegate = events{l}, nameTag(config.Name)
	slowdown := time.Duration(max(config.Slowdown, 1))
	c.ProbeInterval, c.ProbeTimeout, c.TCPTimeout = slowdown*probeInterval, slowdown*probeTimeout, slowdown*streamTimeout
	c.SuspicionMult, c.SuspicionMaxTimeoutMult, c.AwarenessMaxMultiplier = suspicionProbes, 2, 4
	c.GossipInterval = c.ProbeInterval
	c.DisableTcpPings, c.EnableCompression = true, false // every ping is on TCP already
	c.Logger = slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug)

	var err error
	if l.list, err = memberlist.Create(c); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	go l.rejoin(ctx)
	return l, nil
}

// Suspected reports that no node of that name is known to answer probes.
func (l *List) Suspected(name string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !slices.Contains(slices.Collect(maps.Values(l.alive)), name)
}

func (l *List) knows(addr string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, known := l.alive[addr]
	return known
}

// Peers returns the addresses of the other live nodes.
func (l *List) Peers() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.alive)), func(addr string) bool { return addr == l.config.Mesh.Addr() })
}

// Join exchanges what is known with the node at addr.
func (l *List) Join(addr string) error {
	_, err := l.list.Join([]string{addr + "/" + placeholder.String()})
	return err
}

// Close looks like a crash to the others; a clean leave goes through Raft.
func (l *List) Close() {
	l.stop()
	_ = l.list.Shutdown() // it only ever returns nil
}

func (l *List) rejoin(ctx context.Context) {
	tick := time.NewTicker(rejoinInterval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		if lost := slices.DeleteFunc(l.config.Seeds(), l.knows); len(lost) > 0 {
			_ = l.Join(lost[rand.N(len(lost))]) // it may well be dead
		}
	}
}

// events runs under memberlist's lock, so it only takes notes.
type events struct{ *List }

func (e events) NotifyJoin(n *memberlist.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.alive[n.Name] = string(n.Meta)
}

func (e events) NotifyLeave(n *memberlist.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.alive, n.Name)
}

func (e events) NotifyUpdate(n *memberlist.Node) { e.NotifyJoin(n) }

// nameTag spreads a node's name, and nothing else.
type nameTag string

func (n nameTag) NodeMeta(int) []byte           { return []byte(n) }
func (nameTag) NotifyMsg([]byte)                {}
func (nameTag) GetBroadcasts(_, _ int) [][]byte { return nil }
func (nameTag) LocalState(bool) []byte          { return nil }
func (nameTag) MergeRemoteState([]byte, bool)   {}
