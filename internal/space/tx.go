package space

import (
	"cmp"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/txn"
)

// Tx is a transaction that can take and free pages. All commits above this
// package go through it, so that a backup learns of them.
type Tx struct {
	*txn.Tx
	store  *Store
	picked []page.ID // marked busy in the store
}

// Begin wraps tx. The caller calls End when tx has committed or failed.
func (s *Store) Begin(tx *txn.Tx) Tx { return Tx{Tx: tx, store: s} }

// End offers the pages that the transaction did not keep to others.
func (tx *Tx) End() {
	if len(tx.picked) > 0 {
		tx.store.release(tx.picked)
		tx.picked = nil
	}
}

// BodySize is the length of a page's body.
func (tx *Tx) BodySize() int { return tx.store.txns.BodySize() }

// MaxWritePages is the most pages that one transaction can write.
func (tx *Tx) MaxWritePages() int { return tx.store.txns.MaxWritePages() }

// Pages is the present number of pages on the volume.
func (tx *Tx) Pages() page.ID { return tx.store.txns.Pages() }

// Runtime returns the member's clock and scheduler.
func (tx *Tx) Runtime() sched.Runtime { return tx.store.txns.Runtime() }

// Peek shows the newest body of p, which may not be durable yet, and does not keep it from changing.
func (tx *Tx) Peek(p page.ID, use txn.Use, see func(body []byte)) error {
	return tx.Read(tx.store.unique(p, lock.Read, use), see)
}

// Commit is txn.Tx.Commit, in step with any running backup.
func (tx *Tx) Commit() error {
	if tx.Written() > 0 {
		if err := tx.passGate(); err != nil {
			return err
		}
	}
	return tx.Tx.Commit()
}

// Free gives pages back as of the commit, and withdraws the transaction's
// changes to them. It neither reads nor locks them.
func (tx *Tx) Free(pages ...page.ID) error {
	for _, p := range pages {
		if p < FirstSeed || bitOf(p) == 0 {
			return &page.DamagedError{Page: p, Reason: "it keeps track of free space, yet another page points to it"}
		}
		c, err := tx.changeMap(extentOf(p))
		if err != nil {
			return err
		}
		c.freed.set(bitOf(p))
		if err := tx.Write(p, nil); err != nil {
			return err
		}
	}
	return nil
}

// changeMap returns the transaction's change to the map of e.
func (tx *Tx) changeMap(e extent) (*mapChange, error) {
	if c, ok := tx.Change(e.mapPage()).(*mapChange); ok {
		return c, nil
	}
	if err := tx.readMap(tx.store.unique(e.mapPage(), lock.Write, txn.Uncounted), func(extentMap) {}); err != nil {
		return nil, err
	}
	c := new(mapChange)
	c.first, c.end = e.span(tx.Pages())
	return c, tx.Write(e.mapPage(), c)
}

func (tx *Tx) readMap(a txn.Access, see func(extentMap)) error {
	var invalid error
	err := tx.Read(a, func(body []byte) {
		if invalid = Expect(a.Page, body, KindMap); invalid == nil {
			see(body)
		}
	})
	return cmp.Or(err, invalid)
}

// peekMap returns the pages of e that are used, or that this transaction has taken.
func (tx *Tx) peekMap(e extent) (used bitmap, c claim, err error) {
	err = tx.readMap(tx.store.unique(e.mapPage(), lock.Read, txn.Uncounted), func(m extentMap) {
		used, c = *m.used(), m[claimAt]
	})
	if own, ok := tx.Change(e.mapPage()).(*mapChange); ok {
		used.add(&own.taken)
	}
	return used, c, err
}

// opened counts the extents that have a map.
func (tx *Tx) opened() (extent, error) {
	n, err := lockNumber(tx.Tx, tx.store.unique(headerPage, lock.Read, txn.Uncounted), KindHeader)
	if err == nil && n == 0 {
		err = &page.DamagedError{Page: headerPage, Reason: "it counts no extents"}
	}
	return extent(n), err
}

// usageSamples bounds the maps that UsedPages reads.
const usageSamples = 64

// UsedPages counts the pages in use. On a large volume it estimates them from a sample of the maps.
func (tx *Tx) UsedPages() (uint64, error) {
	opened, err := tx.opened()
	if err != nil {
		return 0, err
	}
	samples, total := min(opened, usageSamples), uint64(0)
	for i := range samples {
		used, _, err := tx.peekMap(i * opened / samples)
		if err != nil {
			return 0, err
		}
		total += uint64(ExtentPages - used.vacant(0, ExtentPages))
	}
	return total * uint64(opened) / uint64(samples), nil
}

// Load locks whole pages and brings them in side by side, as pages that are
// not worth keeping in the pool.
func (tx *Tx) Load(pages []page.ID, mode lock.Mode) error {
	accesses := make([]txn.Access, len(pages))
	for i, p := range pages {
		accesses[i] = txn.Access{Page: p, Record: lock.Whole, Mode: mode, Use: txn.Streaming}
	}
	return tx.Prefetch(accesses)
}
