package leader

import (
	"cmp"
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/wire"
)

// pageState exists while some member caches, locks, leases or owns the page (C6).
type pageState struct {
	id      page.ID
	version wire.Version // all that was committed, except under a Write lease still held
	copies  wire.SlotSet
	leases  []lease
	locks   lock.Queue[ask]
	move    *move // nil unless ownership is about to change

	bare      bool // the owner has said that it cannot supply the page
	contended bool // a lease was recalled for the next grant
	hinted    bool // copies has changed since it was last proposed
}

type lease struct {
	slot      int
	serial    wire.Serial
	mode      lock.Mode
	recalling bool
}

// ask is what a lock request said besides the lock.
type ask struct {
	serial wire.Serial
	want   wire.Want
}

func (l *Leader) page(id page.ID) *pageState {
	p := l.pages[id]
	if p == nil {
		p = &pageState{id: id, copies: l.dir.Copies[id] & l.dir.In(wire.Live)}
		l.doubtVersion(p)
		l.pages[id] = p
	}
	l.settleIfOrphan(p)
	return p
}

// doubtVersion falls back on what Raft knows of a page's version, and on the disk (C8).
func (l *Leader) doubtVersion(p *pageState) {
	p.version = wire.Version{LSN: max(p.version.LSN, l.dir.Owners[p.id].LSN), Token: wire.Token(l.nextSerial())}
	if exile := l.dir.Exiles[p.id]; exile != nil {
		// A spare can hold a stale image, so an exile's version is never left to the disk.
		p.version = wire.Version{LSN: max(p.version.LSN, exile.LSN)}
	}
}

// raise notes a version that slot has committed, which outdates every other copy.
func (l *Leader) raise(p *pageState, slot int, lsn page.LSN) {
	if lsn > p.version.LSN {
		p.version.LSN, p.bare = lsn, false
		l.setCopies(p, wire.Only(slot))
	}
}

// merge takes in what a member says it holds, but for its lease.
func (l *Leader) merge(p *pageState, slot int, h *wire.Holding) {
	if p.version.Token == 0 {
		l.raise(p, slot, h.LSN)
	}
	p.version.LSN = max(p.version.LSN, h.LSN) // with a token, the copies may well be of this version
	if h.Newest {
		p.version.Token = 0
	}
	l.noteCopy(p, slot, h.Cached)
	for _, held := range h.Locks {
		p.locks = append(p.locks, lock.Request[ask]{Lock: lock.Lock(held), Granted: true})
	}
}

func (l *Leader) noteCopy(p *pageState, slot int, cached bool) {
	if cached {
		l.setCopies(p, p.copies|wire.Only(slot))
	} else {
		l.setCopies(p, p.copies&^wire.Only(slot))
	}
	if t, owned := l.dir.Owners[p.id]; owned && t.Slot == slot {
		p.bare = !cached
	}
}

func (l *Leader) setCopies(p *pageState, copies wire.SlotSet) {
	if copies != p.copies && !p.hinted {
		p.hinted, l.hints = true, append(l.hints, p.id)
	}
	p.copies = copies
}

// advance grants whatever can be granted, and forgets a page that nobody needs.
func (l *Leader) advance(p *pageState) {
	if p.busy() && l.open(p) {
		l.grantLocks(p)
		l.moveOn(p)
	}
	if len(p.locks) == 0 {
		p.locks = nil
	}
	l.forgetIfUnused(p)
}

func (l *Leader) forgetIfUnused(p *pageState) {
	if !p.busy() && len(p.leases) == 0 && p.copies == 0 && l.pages[p.id] == p {
		if _, owned := l.dir.Owners[p.id]; !owned {
			delete(l.pages, p.id)
		}
	}
}

func (l *Leader) advanceAll(pages []*pageState) {
	for _, p := range pages {
		l.advance(p)
	}
}

// open reports whether anything may be granted on a page now (C3, F7).
func (l *Leader) open(p *pageState) bool {
	t, owned := l.dir.Owners[p.id]
	return l.ready && (!owned || l.dir.Slots[t.Slot].State == wire.Live)
}

// pagesWhere returns pages in order, which keeps a simulation repeatable.
func (l *Leader) pagesWhere(chosen func(*pageState) bool) (pages []*pageState) {
	for _, p := range l.pages {
		if chosen(p) {
			pages = append(pages, p)
		}
	}
	return inOrder(pages)
}

func inOrder(pages []*pageState) []*pageState {
	slices.SortFunc(pages, func(a, b *pageState) int { return cmp.Compare(a.id, b.id) })
	return pages
}

func (p *pageState) busy() bool { return len(p.locks) > 0 || p.move != nil }

func (p *pageState) leaseOf(slot int) *lease {
	for i := range p.leases {
		if p.leases[i].slot == slot {
			return &p.leases[i]
		}
	}
	return nil
}

func (p *pageState) endLease(slot int) {
	p.leases = slices.DeleteFunc(p.leases, func(l lease) bool { return l.slot == slot })
}

func (p *pageState) involves(slot int) bool {
	return p.leaseOf(slot) != nil || slices.ContainsFunc(p.locks, func(r lock.Request[ask]) bool { return r.Txn.Slot() == slot })
}

// forget ends a member's lease, locks and lock requests.
func (p *pageState) forget(slot int) {
	p.endLease(slot)
	p.locks.Remove(func(r *lock.Request[ask]) bool { return r.Txn.Slot() == slot })
}
