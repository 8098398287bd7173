package space

import (
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/txn"
)

const (
	// probes is how many open extents a member tries before it opens another.
	probes = 16
	// worthClaiming is the fewest free pages for which it then takes one of them.
	worthClaiming = 64
)

var errFull = fmt.Errorf("%w: delete some data, or enlarge the device and run tarn grow", errs.ErrVolumeFull)

// Alloc takes n free pages, locked whole for writing. Their content is garbage.
func (tx *Tx) Alloc(n int) ([]page.ID, error) { return tx.alloc(n, false) }

// AllocUrgent is Alloc that falls back on the reserve.
func (tx *Tx) AllocUrgent(n int) ([]page.ID, error) { return tx.alloc(n, true) }

func (tx *Tx) alloc(n int, urgent bool) ([]page.ID, error) {
	pages, err := tx.gather(n)
	if urgent && errors.Is(err, errs.ErrVolumeFull) {
		reserve := region{first: int(firstReserved), end: int(min(FixedPages, tx.Pages())), shared: true}
		if pages, err = tx.takeFrom(reserve, pages, n); err == nil && len(pages) < n {
			err = errFull
		}
	}
	if err == nil {
		err = tx.Load(pages, lock.Write)
	}
	if err != nil {
		return nil, err
	}
	for _, p := range pages {
		c, err := tx.changeMap(extentOf(p))
		if err != nil {
			return nil, err
		}
		c.taken.set(bitOf(p))
		c.claim = tx.store.claim()
	}
	return pages, nil
}

// gather locks the bits of n free pages. On a full volume it returns those that it found.
func (tx *Tx) gather(n int) (pages []page.ID, err error) {
	for {
		from := tx.store.source()
		r := region{extent: from.extent, shared: from.shared}
		r.first, r.end = from.extent.span(tx.Pages())
		if pages, err = tx.takeFrom(r, pages, n); err != nil || len(pages) == n {
			return pages, err
		}
		if err := tx.moveOn(); err != nil {
			return pages, err
		}
	}
}

// region is the bits [first, end) of an extent.
type region struct {
	extent     extent
	first, end int
	shared     bool
}

// takeFrom locks the bits of free pages in r and appends the pages, until there are n.
func (tx *Tx) takeFrom(r region, pages []page.ID, n int) ([]page.ID, error) {
	for len(pages) < n {
		used, c, err := tx.peekMap(r.extent)
		foreign := c != unclaimed && c != tx.store.claim()
		if err != nil || foreign && !r.shared {
			return pages, err
		}
		picked := tx.store.pick(r, &used, foreign, n-len(pages))
		if len(picked) == 0 {
			break
		}
		tx.picked = append(tx.picked, picked...)
		bits := make([]txn.Access, len(picked))
		for i, p := range picked {
			bits[i] = txn.Access{Page: r.extent.mapPage(), Record: lock.Record(bitOf(p)), Mode: lock.Write, Use: txn.Uncounted}
		}
		if err := tx.Prefetch(bits); err != nil {
			return pages, err
		}
		for i, p := range picked {
			err := tx.readMap(bits[i], func(m extentMap) {
				if !m.used().has(bitOf(p)) {
					pages = append(pages, p)
				}
			})
			if err != nil {
				return pages, err
			}
		}
	}
	return pages, nil
}

// moveOn finds the member another extent: one with much room that no other
// slot uses, else a new one, else any that has a free page.
func (tx *Tx) moveOn() error {
	opened, err := tx.opened()
	if err != nil {
		return err
	}
	// The newest extent comes first, since another transaction here may just have opened it.
	e := opened - 1
	for range min(probes, opened) + 1 {
		if found, err := tx.consider(source{extent: e}, worthClaiming); found || err != nil {
			return err
		}
		e = tx.store.advance(opened)
	}
	if opened < extentsIn(tx.Pages()) {
		return tx.store.openUpTo(tx.Context(), opened+1, tx.store.claim())
	}
	start := tx.store.advance(opened)
	for i := range opened {
		if found, err := tx.consider(source{extent: (start + i) % opened, shared: true}, 1); found || err != nil {
			return err
		}
	}
	return errFull
}

// consider makes an extent the member's source if it has room for that many pages.
func (tx *Tx) consider(from source, room int) (bool, error) {
	used, c, err := tx.peekMap(from.extent)
	s := tx.store
	if err != nil || !from.shared && c != unclaimed && c != s.claim() {
		return false, err
	}
	first, end := from.extent.span(tx.Pages())
	s.mu.Lock()
	defer s.mu.Unlock()
	if busy := s.busy[from.extent]; busy != nil {
		used.add(busy)
	}
	if used.vacant(first, end) < room {
		return false, nil
	}
	s.current = from
	return true, nil
}

func (s *Store) source() source {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current
}

// advance returns the next of the open extents, in rotation.
func (s *Store) advance(opened extent) extent {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cursor = (s.cursor + 1) % opened
	return s.cursor
}

// pick chooses up to n pages of r that are neither used nor busy, and marks them busy.
func (s *Store) pick(r region, used *bitmap, foreign bool, n int) (pages []page.ID) {
	width := r.end - r.first
	start := 0
	if foreign {
		// Keep away from the pages that the claimant and other guests pick.
		const stride = 1543
		start = int(s.claim()) * stride
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	busy := s.busy[r.extent]
	if busy == nil {
		busy = new(bitmap)
	}
	for i := 0; i < width && len(pages) < n; i++ {
		bit := r.first + start + i
		if bit >= r.end {
			bit = r.first + (start+i)%width
		}
		if !used.has(bit) && !busy.has(bit) {
			busy.set(bit)
			pages = append(pages, r.extent.page(bit))
		}
	}
	if len(pages) > 0 {
		s.busy[r.extent] = busy
	}
	return pages
}

func (s *Store) release(pages []page.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range pages {
		busy := s.busy[extentOf(p)]
		busy.unset(bitOf(p))
		if *busy == (bitmap{}) {
			delete(s.busy, extentOf(p))
		}
	}
}
