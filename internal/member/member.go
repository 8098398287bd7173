// Package member puts together one incarnation of a node: from its join to the
// failure, expulsion or clean leave that ends it. A member is never repaired;
// its node starts another.
//
// It reaches the world only through a Runtime, a Transport and a Device, so the
// simulator runs it as the daemon does.
package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/coherency"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/link"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/txn"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// DefaultLockTimeout bounds a transaction's wait for one lock, one page or the membership lease.
const DefaultLockTimeout = 10 * time.Second

// The reasons for which a member ends, besides an I/O error.
var (
	ErrDeposed  = volume.ErrDeposed
	ErrFenced   = volume.ErrFenced
	ErrExpelled = errors.New("this node was expelled from the cluster")
	ErrStopped  = errors.New("this node has stopped")
)

// Config is what a member needs from its node.
type Config struct {
	Runtime    sched.Runtime
	Transport  wire.Transport
	Volume     *volume.Volume
	Generation volume.Generation
	Self       wire.Identity
	// Seeds returns addresses among which the leader's may be.
	Seeds func() []string

	Frames      int
	Policy      string
	Timing      wire.Timing
	LockTimeout time.Duration
	Stats       *stats.Node
	Logger      *slog.Logger

	// The rest may be nil.

	// Local reports whether a page is in one of the node's regions.
	Local func(page.ID) bool
	// RaftIndex returns the end of the node's Raft log, for its pulse.
	RaftIndex func() uint64
	// Dead reports proof that another process can write no more (F5).
	Dead func(volume.Holder) bool
	// Prepare readies a range of the device that the member is about to write often.
	Prepare func(off, n int64) error
}

// Member is one incarnation.
type Member struct {
	cfg    Config
	rt     sched.Runtime
	gate   *gate
	volume *volume.Volume // behind the gate
	pool   *buffer.Pool

	life context.Context // ends with the member, and has its cause
	end  context.CancelCauseFunc
	once sync.Once

	seat    atomic.Pointer[seat] // nil until the leader has welcomed it
	refusal atomic.Pointer[string]

	inbox   sync.Mutex // makes a message's handling atomic with respect to a change of session
	changed sched.Change
}

// seat is what a member has once it holds a slot.
type seat struct {
	link    *link.Link
	slot    *volume.Slot
	log     *wal.Log
	cache   *coherency.Cache
	txns    *txn.Manager
	steward *steward
	beat    sched.Bell // asks for a heartbeat now

	released atomic.Bool // it has given its slot back

	writers    *sched.Group // the tasks that write to the volume
	checkpoint *sched.Semaphore
}

// Start begins to join the cluster.
func Start(cfg Config) (*Member, error) {
	cfg.Timing, cfg.LockTimeout = cfg.Timing.OrDefaults(), cmp.Or(cfg.LockTimeout, DefaultLockTimeout)
	if cfg.Local == nil {
		cfg.Local = func(page.ID) bool { return false }
	}
	pool, err := buffer.NewPool(cfg.Frames, cfg.Volume.Geometry.PageSize, cfg.Policy)
	if err != nil {
		return nil, err
	}
	m := &Member{cfg: cfg, rt: cfg.Runtime, pool: pool, gate: newGate(cfg.Volume.Device())}
	m.volume = cfg.Volume.On(m.gate)
	m.life, m.end = context.WithCancelCause(context.Background())
	m.rt.Go(m.join)
	return m, nil
}

// fail ends the member, the first time that it is called.
func (m *Member) fail(cause error) {
	m.once.Do(func() {
		m.gate.close()
		m.inbox.Lock()
		defer m.inbox.Unlock()
		m.end(cause)
		if s := m.seat.Load(); s != nil {
			unavailable := fmt.Errorf("%w: %w", errs.ErrUnavailable, cause)
			s.link.End(unavailable)
			s.cache.End(unavailable)
		}
		if err := m.pool.Close(); err != nil {
			m.cfg.Logger.Error("unmapping the pool", "error", err)
		}
	})
}

// Stop ends the member at once, like a crash, and returns when its I/O has drained.
func (m *Member) Stop() {
	m.fail(ErrStopped)
	_ = m.rt.Wait(context.Background(), m.gate.drained, sched.Forever) // nothing can cut this wait short
}

// Done is closed when the member has ended.
func (m *Member) Done() <-chan struct{} { return m.life.Done() }

// Err returns why the member ended, or nil.
func (m *Member) Err() error { return context.Cause(m.life) }

// Txns returns the member's transaction manager, or nil before it has a slot.
func (m *Member) Txns() *txn.Manager {
	if s := m.seat.Load(); s != nil {
		return s.txns
	}
	return nil
}

// Incarnation returns the member's name in the cluster, or zero before it has a slot.
func (m *Member) Incarnation() volume.Incarnation {
	if s := m.seat.Load(); s != nil {
		return s.slot.Incarnation
	}
	return 0
}

// View returns the cluster as the member last saw it. Nobody may change its slices.
func (m *Member) View() wire.View {
	if s := m.seat.Load(); s != nil {
		return *s.link.View()
	}
	return wire.View{}
}

// Why returns why the member does not serve, or "".
func (m *Member) Why() string {
	switch s, refusal := m.seat.Load(), m.refusal.Load(); {
	case m.Err() != nil:
		return m.Err().Error()
	case s != nil:
		return s.link.Trouble()
	case refusal != nil:
		return *refusal
	}
	return "no leader has answered its request to join: a majority of the voters must be running and reachable"
}

// ConfirmDead tells the leader that an incarnation's process can write no more (F5). It is not repeated if lost.
func (m *Member) ConfirmDead(i volume.Incarnation) {
	if s := m.seat.Load(); s != nil {
		s.link.Send(&wire.Drained{Incarnation: i})
	}
}

// PoolUse returns the pool's size, use and policy.
func (m *Member) PoolUse() buffer.Use { return m.pool.Use() }

// Locks returns at most limit of the locks that this member's transactions hold or await.
func (m *Member) Locks(limit int) []coherency.PageLock {
	if s := m.seat.Load(); s != nil {
		return s.cache.Locks(limit)
	}
	return nil
}

// SetPolicy changes the replacement policy.
func (m *Member) SetPolicy(name string) error { return m.pool.SetPolicy(name) }

// Resize changes the number of frames.
func (m *Member) Resize(ctx context.Context, frames int) error {
	s := m.seat.Load()
	if s == nil || m.Err() != nil {
		return fmt.Errorf("%w: %s", errs.ErrUnavailable, m.Why())
	}
	return s.cache.Resize(ctx, frames)
}
