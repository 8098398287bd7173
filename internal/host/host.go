// Package host puts a node together, and keeps it in its cluster.
//
// Three lifetimes nest. A Host lasts as long as the process: it holds the
// volume, the directory, the ports and the counters. Within it, a generation
// lasts as long as the node takes part in one Raft cluster. Within that, a
// member lasts until anything fails, and is then replaced.
package host

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/datadir"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/membership"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/server"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// Host is a running node. It is safe for concurrent use.
type Host struct {
	config      Config
	log         *slog.Logger
	credentials *security.Credentials // nil without TLS
	disk        disk
	dir         *datadir.Dir
	mesh        *mesh.Mesh
	gossip      *membership.List
	ports       ports
	caches      *server.Caches
	scout       scout
	everServed  bool // only the goroutine that runs live uses this and scout
	records     *record.Directory
	stats       stats.Node
	rejoins     atomic.Uint64
	usage       usage

	damagedSuperblocks atomic.Int32

	tuning   atomic.Pointer[admin.Tuning] // replaces the policy and pool size of config
	retuning sync.Mutex

	generation atomic.Pointer[generation]
	incumbent  atomic.Pointer[incumbent]
	running    gate // counts the open transactions
	draining   atomic.Bool

	mu      sync.Mutex
	waiting string       // why there is no member
	changed sched.Change // announced when the incumbent becomes ready, or the node stops

	ctx      context.Context // ends when the node is to stop at once
	abort    context.CancelCauseFunc
	stopping sync.Once
	retired  bool          // it has left Raft, so its state may go
	lived    chan struct{} // closed when the last generation has ended
	done     chan struct{} // closed when everything has been released
	err      error         // set before done is closed
}

// Start opens the volume, the directory and the ports, and returns while the
// node looks for its cluster. Nothing is written to the volume unless all of
// them are in order.
func Start(config Config) (*Host, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	h := &Host{
		config: config, log: config.Logger, records: record.NewDirectory(config.Local),
		waiting: "starting", lived: make(chan struct{}), done: make(chan struct{}),
	}
	h.scout = scout{host: h, patience: minPatience}
	h.tuning.Store(&admin.Tuning{Policy: config.Policy, PoolSize: config.PoolSize})
	h.ctx, h.abort = context.WithCancelCause(context.Background())
	if err := h.open(); err != nil {
		h.abort(err)
		h.release()
		return nil, err
	}
	h.servePorts()
	if config.LocalPages == nil {
		go h.Blobs().Sweep(h.ctx, h.log)
	}
	h.log.Info("started", "peer", h.Addr(), "volume", h.disk.UUID)
	h.damagedSuperblocks.Store(int32(h.disk.DamagedSuperblocks))
	if h.disk.DamagedSuperblocks > 0 {
		h.log.Warn("one superblock is damaged, so the other is used; `tarn grow` rewrites both")
	}
	go func() {
		err := h.live()
		close(h.lived)
		if isRefusal(err) {
			_ = h.stop(func() error { return err }) // Close returns it
		}
	}()
	return h, nil
}

func (h *Host) open() (err error) {
	c := &h.config
	if c.TLSDir != "" {
		if h.credentials, err = security.LoadNode(c.TLSDir, h.log); err != nil {
			return err
		}
	}
	if h.disk, err = openDisk(*c, device.Open); err != nil {
		return err
	}
	if err := h.checkPoolSize(c.PoolSize); err != nil {
		return err
	}
	if h.dir, err = datadir.Open(c.Dir, h.disk.UUID); err != nil {
		return err
	}
	if err := h.disk.announce(volume.Nonce(h.dir.State().Nonce)); err != nil {
		return err
	}
	if err := h.openPorts(); err != nil {
		return err
	}
	c.Name = cmp.Or(c.Name, h.Addr())
	h.log = h.log.With("node", c.Name)

	gossip := membership.Config{
		Name: c.Name, Mesh: h.mesh, Volume: h.disk.UUID, Seeds: h.memberAddrs, Logger: h.log,
		// A suspicion counts only after Timing.Suspect, so raising it sooner is wasted work.
		Slowdown: int(c.Timing.Suspect / wire.Timing{}.OrDefaults().Suspect),
	}
	if h.credentials != nil {
		if gossip.Key, err = h.credentials.GossipKey(); err != nil {
			return err
		}
	}
	h.gossip, err = membership.Start(gossip)
	return err
}

// release undoes open, however far that got.
func (h *Host) release() {
	h.closePorts()
	if h.caches != nil {
		h.caches.Close()
	}
	if h.gossip != nil {
		h.gossip.Close()
	}
	if h.mesh != nil {
		h.mesh.Close()
	}
	h.disk.close()
	if h.dir != nil {
		h.dir.Close()
	}
}

// live takes part in one generation after another, until the node stops or is refused.
func (h *Host) live() error {
	var retry backoff
	for {
		e, err := h.chooseEntry(h.ctx)
		if err == nil {
			err = h.takePart(h.ctx, e)
		}
		if h.ctx.Err() != nil || h.draining.Load() {
			return nil
		}
		if isRefusal(err) {
			return err
		}
		h.log.Warn("looking for the cluster again", "cause", err)
		h.setWaiting(err.Error())
		retry.wait(h.ctx)
	}
}

// Ready waits until the node serves.
func (h *Host) Ready(ctx context.Context) error {
	_, err := h.awaitIncumbent(ctx, nil)
	return err
}

// Done is closed once the node has stopped: it was closed, drained or refused.
func (h *Host) Done() <-chan struct{} { return h.done }

// Why says why the node does not serve, or "" if it does.
func (h *Host) Why() string {
	if h.draining.Load() {
		return "the node is stopping"
	}
	if in := h.incumbent.Load(); in != nil {
		return in.why()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.waiting
}

func (h *Host) setWaiting(why string) {
	situation, _, _ := strings.Cut(why, " (") // the detail may change with every look
	h.mu.Lock()
	news := !strings.HasPrefix(h.waiting, situation)
	h.waiting = why
	h.mu.Unlock()
	if news {
		h.log.Info("not serving", "why", why)
	}
}

func (h *Host) notServing() error {
	return fmt.Errorf("%w: %s does not serve: %s", errs.ErrUnavailable, h.config.Name, h.Why())
}

// closedError is what a transaction gets from a node that has stopped, or is about to.
func (h *Host) closedError() error {
	if cause := context.Cause(h.ctx); isRefusal(cause) {
		return cause
	}
	return fmt.Errorf("node is %w", errs.ErrClosed)
}

// Name is unique among the cluster's live members.
func (h *Host) Name() string { return h.config.Name }

// Addr is the address that other nodes join by.
func (h *Host) Addr() string { return h.mesh.Addr() }

// Stats returns the counters, which outlive members.
func (h *Host) Stats() *stats.Node { return &h.stats }

// Records returns the node's knowledge of record files.
func (h *Host) Records() *record.Directory { return h.records }

// Leads reports whether the node is Raft's leader.
func (h *Host) Leads() bool {
	g := h.generation.Load()
	return g != nil && g.replica.Leader() == h.Addr()
}
