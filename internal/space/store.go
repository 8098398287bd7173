package space

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/txn"
)

// Store is what one member remembers about free pages. All of it is advice.
type Store struct {
	txns    *txn.Manager
	uniques atomic.Uint64

	mu      sync.Mutex
	current source
	cursor  extent             // where the search for another extent goes on
	busy    map[extent]*bitmap // pages that open transactions here are taking
}

// source is an extent to allocate from.
type source struct {
	extent extent
	shared bool // to be used even though another slot has claimed it
}

// NewStore returns the state of the member that m belongs to.
func NewStore(m *txn.Manager) *Store {
	return &Store{txns: m, busy: map[extent]*bitmap{}}
}

// claim returns the mark of this member's extents.
func (s *Store) claim() claim { return claim(s.txns.Slot() + 1) }

// unique returns an access that conflicts only with a lock on the whole page.
func (s *Store) unique(p page.ID, mode lock.Mode, use txn.Use) txn.Access {
	const counterBits = 56
	record := firstUnique | lock.Record(s.txns.Slot())<<counterBits | lock.Record(s.uniques.Add(1))
	return txn.Access{Page: p, Record: record, Mode: mode, Use: use}
}

// Prepare writes the fixed pages, with seeds among them, if the volume is
// still blank. It must succeed once before any other use of the store.
func (s *Store) Prepare(ctx context.Context, seeds [SeedPages]Image) error {
	blank := false
	look := func(tx *txn.Tx, mode lock.Mode) error {
		var invalid error
		err := tx.Read(headerAccess(mode), func(body []byte) {
			blank = body[0] == 0
			if !blank {
				_, invalid = readNumber(headerPage, body, KindHeader)
			}
		})
		return cmp.Or(err, invalid)
	}
	err := s.txns.Run(ctx, false, func(tx *txn.Tx) error { return look(tx, lock.Read) })
	if err != nil || !blank {
		return err
	}
	return txn.Incidental(s.txns.Run(ctx, true, func(tx *txn.Tx) error {
		if err := look(tx, lock.Write); err != nil || !blank {
			return err
		}
		return writeFixedPages(tx, seeds)
	}))
}

func writeFixedPages(tx *txn.Tx, seeds [SeedPages]Image) error {
	first := newMap(unclaimed)
	images := append([]Image{Image(first), numberImage(KindHeader, 1), numberImage(KindGate, 0)}, seeds[:]...)
	for i, image := range images {
		first.used().set(i)
		written := false
		access := txn.Access{Page: page.ID(i), Record: lock.Whole, Mode: lock.Write, Use: txn.Uncounted}
		if access.Page == headerPage {
			access = headerAccess(lock.Write)
		}
		if err := tx.Read(access, func(body []byte) { written = body[0] != 0 }); err != nil {
			return err
		}
		if written {
			return errBlankHeader
		}
		if err := tx.Write(access.Page, image); err != nil {
			return err
		}
	}
	return nil
}

var errBlankHeader = &page.DamagedError{Page: headerPage, Reason: "it is blank, though the volume holds data"}

func headerAccess(mode lock.Mode) txn.Access {
	return txn.Access{Page: headerPage, Record: recordHeader, Mode: mode, Use: txn.Uncounted}
}

// openUpTo opens the extents before end. It uses transactions of its own, so
// that no member waits for another's commit to get an extent; they cannot
// deadlock with their callers, who never hold the locks that they take.
func (s *Store) openUpTo(ctx context.Context, end extent, c claim) error {
	for done := false; !done; {
		err := s.txns.Run(ctx, true, func(tx *txn.Tx) error {
			opened, err := lockNumber(tx, headerAccess(lock.Write), KindHeader)
			next := extent(opened)
			done = next+1 >= end
			if err != nil || next >= end {
				return err
			}
			// Whoever peeks at the new header waits here for the map.
			whole := txn.Access{Page: next.mapPage(), Record: lock.Whole, Mode: lock.Write, Use: txn.Uncounted}
			if err := tx.Prefetch([]txn.Access{whole}); err != nil {
				return err
			}
			if err := tx.Write(next.mapPage(), Image(newMap(c))); err != nil {
				return err
			}
			return tx.Write(headerPage, numberImage(KindHeader, opened+1))
		})
		if err != nil {
			return txn.Incidental(err)
		}
	}
	return nil
}

// lockNumber reads the header or the gate.
func lockNumber(tx *txn.Tx, a txn.Access, k Kind) (n uint64, err error) {
	var invalid error
	err = tx.Read(a, func(body []byte) { n, invalid = readNumber(a.Page, body, k) })
	return n, cmp.Or(err, invalid)
}
