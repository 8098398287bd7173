package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tarn-db/tarn/coherency"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/link"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
)

// firstRetryPause lets those whom a deadlock's victim has freed take note of it. It doubles with each abort, up to a tick.
const firstRetryPause = 100 * time.Microsecond

// Manager runs one member's transactions.
type Manager struct {
	link      *link.Link
	volume    *volume.Volume
	log       *wal.Log
	cache     *coherency.Cache
	waitLimit time.Duration
	inquiries inquiries
}

// NewManager returns a manager that waits at most waitLimit for the member to serve.
func NewManager(l *link.Link, v *volume.Volume, log *wal.Log, cache *coherency.Cache, waitLimit time.Duration) *Manager {
	return &Manager{link: l, volume: v, log: log, cache: cache, waitLimit: waitLimit}
}

// Run calls fn in a transaction, and commits it if fn returns nil. It runs fn
// again after a deadlock. Whatever happens, a panic too, no lock or pin is left.
func (m *Manager) Run(ctx context.Context, writable bool, fn func(*Tx) error) error {
	id := m.link.NewTxn()
	for pause := firstRetryPause; ; pause = min(2*pause, m.link.Timing.Tick) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := m.link.AwaitLease(ctx, m.waitLimit); err != nil {
			return err
		}
		if err := m.attempt(ctx, id, writable, fn); !errors.Is(err, coherency.ErrDeadlock) {
			return err
		}
		m.link.Stats.Add(stats.Aborts, 1)
		sched.Sleep(ctx, m.link.Runtime, pause)
	}
}

func (m *Manager) attempt(ctx context.Context, id lock.Txn, writable bool, fn func(*Tx) error) error {
	tx := &Tx{m: m, ctx: ctx, writable: writable, locks: m.cache.Begin(ctx, id)}
	defer tx.end()
	switch err := fn(tx); {
	case tx.err != nil && errors.Is(err, tx.err): // keep what fn has added to it
		return err
	case tx.err != nil || tx.locks == nil:
		return cmp.Or(tx.err, err)
	case err != nil: // it may rest on what fn read
		return cmp.Or(m.confirmReads(ctx), err)
	}
	return tx.Commit()
}

// confirmReads makes sure that the member's locks were its own until now (F8).
// A commit that writes learns that from its fence check instead.
func (m *Manager) confirmReads(ctx context.Context) error { return m.link.AwaitLease(ctx, m.waitLimit) }

// Runtime returns the member's runtime.
func (m *Manager) Runtime() sched.Runtime { return m.link.Runtime }

// BodySize returns the bytes of a page that transactions can use.
func (m *Manager) BodySize() int { return m.volume.Geometry.PageSize - page.HeaderSize }

// Pages returns the number of pages on the volume. It can grow.
func (m *Manager) Pages() page.ID { return m.volume.PageCount() }

// Slot returns the member's slot, which no other live member has.
func (m *Manager) Slot() int { return m.link.Slot }

// MaxWritePages returns how many pages one transaction may write.
func (m *Manager) MaxWritePages() int {
	pool, log := m.cache.WriteLimits()
	return min(pool, log)
}

// lookForGrowth returns nil if another node has grown the volume to include a page.
func (m *Manager) lookForGrowth(id page.ID) error {
	if err := m.volume.Refresh(); err != nil || id < m.Pages() {
		return err
	}
	return &page.DamagedError{Page: id, Reason: fmt.Sprintf("the volume has only %d pages", m.Pages())}
}

func (m *Manager) checkWriteCount(pages int) error {
	switch pool, log := m.cache.WriteLimits(); {
	case pages > pool:
		return fmt.Errorf("%w: this transaction writes more than %d pages, three quarters of the pool: enlarge the pool, or split the transaction", errs.ErrPoolTooSmall, pool)
	case pages > log:
		return fmt.Errorf("%w: this transaction writes more than %d pages, half of a log: split it, or format the volume with larger logs", errs.ErrTooLarge, log)
	}
	return nil
}
