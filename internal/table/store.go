// Package table keeps named, ordered tables of keys and values in B+trees.
//
// A key's lock is its hash in its leaf, so members can change different rows
// of one leaf at once. A scan locks whole leaves, and so sees no phantoms.
// Each leaf names its table and its range of keys and is checked under the
// lock; inner pages are only hints for finding it, and readers lock none.
//
// Writes wait in the transaction and are applied to the newest leaf at commit.
// If they do not fit, the transaction locks the whole leaf and splits it as
// part of its own commit. Nobody else then holds a lock in the leaf, so none
// has to move (C9). For the same reason, a leaf's range of keys stays the same
// for as long as a transaction holds any lock in it.
package table

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// Limits in bytes.
const (
	MaxKey   = 1 << 10
	MaxValue = 1 << 20
	MaxName  = 255
)

// Runner runs a function in a transaction, as Store.Run does.
type Runner func(ctx context.Context, writable bool, fn func(*Tx) error) error

// Store is one member's way to the tables.
type Store struct {
	txns     *txn.Manager
	space    *space.Store
	hints    *hints
	bodySize int
	announce func(*Tx) error

	systemTrees sync.Map // from name to tree

	prepared   atomic.Bool
	preparing  sched.Bell   // holds a token while nobody is preparing
	reclaimDue atomic.Int64 // requests that the background task has yet to serve
}

// NewStore returns the store of the member that m belongs to.
func NewStore(m *txn.Manager) *Store {
	s := &Store{
		txns: m, space: space.NewStore(m), hints: newHints(m.BodySize() + page.HeaderSize),
		bodySize: m.BodySize(), preparing: sched.NewBell(),
	}
	s.preparing.Ring()
	return s
}

// Run calls fn in a transaction, and commits if fn returns nil and has not
// done so. It calls fn again after an abort.
func (s *Store) Run(ctx context.Context, writable bool, fn func(*Tx) error) error {
	if !s.prepared.Load() {
		if err := s.prepare(ctx); err != nil {
			return err
		}
	}
	tx, err := s.runAnnounced(ctx, writable, fn)
	if errors.Is(err, errs.ErrVolumeFull) && tx.state != committed {
		// Dropped tables may hold pages, or may have held them a moment ago.
		if found, _ := s.reclaim(ctx); found || tx.reclaiming {
			tx, err = s.runAnnounced(ctx, writable, fn)
		}
	}
	if tx != nil && tx.state == committed {
		s.tidy(ctx, tx)
	}
	return err
}

// run is Run without the housekeeping. It returns the last attempt.
func (s *Store) run(ctx context.Context, writable bool, fn func(*Tx) error) (last *Tx, err error) {
	err = s.txns.Run(ctx, writable, func(raw *txn.Tx) error {
		tx := &Tx{store: s, space: s.space.Begin(raw), writable: writable, reclaiming: s.reclaimDue.Load() > 0}
		tx.catalog = Table{tx: tx, tree: catalogTree}
		if last != nil {
			tx.contested = last.contested
		}
		last = tx
		defer tx.end()
		if err := fn(tx); err != nil || tx.state == committed {
			return err
		}
		return tx.Commit()
	})
	return last, err
}

// prepare makes the catalog on a blank volume. One caller at a time tries.
func (s *Store) prepare(ctx context.Context) error {
	if err := s.txns.Runtime().Wait(ctx, s.preparing, sched.Forever); err != nil {
		return err
	}
	defer s.preparing.Ring()
	if s.prepared.Load() {
		return nil
	}
	if err := s.space.Prepare(ctx, catalogSeeds(s.bodySize)); err != nil {
		return err
	}
	s.prepared.Store(true)
	// An earlier member may have died with work left. Failing to finish it harms nothing.
	s.reclaimSoon()
	s.txns.Runtime().Go(func() { _ = s.space.EndOrphanedCopy(context.Background()) })
	return nil
}
