package coherency

import (
	"context"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

const (
	// maxLockedPages bounds the pages in which one transaction holds locks.
	maxLockedPages = 1 << 18
	// maxGatheredHits bounds the hits that the policy has not heard of yet.
	maxGatheredHits = 64
	// maxKeptBytes bounds the buffers of a Txn that is kept for reuse.
	maxKeptBytes = 64 << 10
)

// Use says how an access counts.
type Use uint8

// The uses.
const (
	Counted   Use = iota // one access in the hit ratios
	Uncounted            // bookkeeping, or a record touched again
	Streaming            // counted, and unlikely to be repeated
)

// Access is a lock on a record, and a look at its page.
type Access struct {
	Page   page.ID
	Record lock.Record
	Mode   lock.Mode
	Use    Use
	When   lock.When // only Prefetch may ask for Later
}

func (a Access) lock(t lock.Txn) lock.Lock {
	return lock.Lock{Txn: t, Record: a.Record, Mode: a.Mode, When: a.When}
}

// Txn is one attempt at a transaction. It belongs to one task, and after an error it can only End.
type Txn struct {
	c      *Cache
	ctx    context.Context
	id     lock.Txn
	bell   sched.Bell
	waiter waiter
	met    bool // it holds a lock in the leader's table

	pages    []*entry
	hits     []buffer.Hit
	accesses [wire.FromDisk + 1]int // by where the page came from

	changes []wal.Change // in page order, once logged
	patches wal.Patch
	pinned  []*entry
}

// Begin starts an attempt. A retry passes the same id, and so keeps its age.
func (c *Cache) Begin(ctx context.Context, id lock.Txn) *Txn {
	t := c.txns.Get().(*Txn)
	t.ctx, t.id = ctx, id
	t.bell.Silence()
	return t
}

// Read takes a lock, and shows the page's body under its latch.
func (t *Txn) Read(a Access, see func(body []byte)) error {
	s := t.c.shardOf(a.Page)
	s.Lock()
	defer s.Unlock()
	e, held, err := t.ask(s, a)
	if err != nil {
		return err
	}
	plainHit := held && e.frame != nil && e.current() && e.arrival == wire.NoSource &&
		(a.Mode == lock.Read || e.marked && e.tenure == owned)
	if plainHit {
		t.gatherHit(e, a)
	} else {
		t.c.hold(e)
		defer t.c.release(e)
		before := e.arrivals
		if err := t.obtain(e, a); err != nil {
			return err
		}
		if e.arrivals != before { // no hit for any of those who waited for it
			e.arrival = e.cameFrom
		}
		t.noteAccess(e, a)
	}
	see(e.image.Body())
	return nil
}

// Prefetch asks for all the locks and pages before it waits for any.
func (t *Txn) Prefetch(accesses []Access) (err error) {
	pending := make([]*entry, len(accesses))
	for i := 0; i < len(accesses) && err == nil; i++ {
		pending[i], err = t.askAhead(accesses[i])
	}
	for i, e := range pending {
		if e != nil {
			s := t.c.shardOf(e.id)
			s.Lock()
			if err == nil {
				err = t.obtain(e, accesses[i])
			}
			t.c.release(e)
			s.Unlock()
		}
	}
	return err
}

// askAhead returns the page's entry, held, if the access would have to wait.
func (t *Txn) askAhead(a Access) (*entry, error) {
	s := t.c.shardOf(a.Page)
	s.Lock()
	defer s.Unlock()
	e, held, err := t.ask(s, a)
	if err != nil || a.When == lock.Later || held && e.current() && (a.Mode == lock.Read || e.tenure == owned) {
		return nil, err
	}
	if t.c.hold(e); held {
		t.c.prepare(e, a.Mode)
		if !e.current() {
			t.c.pursue(e, t.c.rt.Now())
		}
	}
	return e, nil
}

func (t *Txn) ask(s *shard, a Access) (e *entry, held bool, err error) {
	if err := t.c.err(); err != nil {
		return nil, false, err
	}
	if len(t.pages) >= maxLockedPages {
		return nil, false, fmt.Errorf("%w: a transaction can lock at most %d pages", errs.ErrTooLarge, maxLockedPages)
	}
	e = s.entry(a.Page)
	e.streamed = a.Use == Streaming
	held, first := t.c.enqueue(s, e, a.lock(t.id))
	if first {
		t.pages = append(t.pages, e)
	}
	return e, held, nil
}

// obtain waits for the lock and then for the page.
func (t *Txn) obtain(e *entry, a Access) error {
	t.flushHits() // the policy must know of them before it picks a victim
	if l := a.lock(t.id); e.standingOf(l) < leased {
		if err := t.awaitLock(e, l); err != nil {
			return err
		}
	}
	t.c.prepare(e, a.Mode)
	if err := t.awaitPage(e, t.c.cfg.WaitLimit); !errors.Is(err, errSlow) {
		return err
	}
	return t.c.unavailable("a copy of", e.id)
}

// prepare starts a page's move as soon as it is locked for writing, so that
// a transaction's moves share one wait (C4).
func (c *Cache) prepare(e *entry, mode lock.Mode) {
	if mode == lock.Write && e.tenure != owned {
		e.wanted = true
		c.claim(e)
	}
}

func (t *Txn) awaitPage(e *entry, patience sched.Time) error {
	if c := t.c; !e.current() {
		began := c.rt.Now()
		err := c.awaitImage(t.ctx, e, t.bell, patience)
		if c.stats.Waited(stats.WaitPage, c.rt.Now()-began); err != nil {
			return err
		}
	}
	t.c.house(t.ctx, e, false)
	return t.c.err()
}

func (t *Txn) gatherHit(e *entry, a Access) {
	if a.Use != Uncounted {
		t.accesses[wire.NoSource]++
	}
	if a.Use == Streaming {
		return
	}
	if t.hits = append(t.hits, buffer.Hit{Frame: e.frame, Page: e.id}); len(t.hits) == maxGatheredHits {
		t.flushHits()
	}
}

func (t *Txn) flushHits() {
	if len(t.hits) > 0 {
		t.c.pool.Touch(t.hits)
		t.hits = t.hits[:0]
	}
}

// noteAccess counts an access that was no plain hit.
func (t *Txn) noteAccess(e *entry, a Access) {
	source := e.arrival
	if e.arrival = wire.NoSource; a.Use != Uncounted {
		t.accesses[source]++
	}
	if e.frame == nil {
		return
	}
	t.c.pool.Tell(e.frame, func(p replacement.Policy, f replacement.Frame) { p.Touch(f) })
	if a.Mode == lock.Write {
		t.c.mark(e, true)
	}
	switch {
	case a.Use == Streaming && source != wire.NoSource:
		t.c.pool.Tell(e.frame, replacement.Policy.Demote)
	case a.Use == Uncounted && source != wire.NoSource && a.Mode == lock.Read: // every node needs its own copy of the bookkeeping
		t.c.pool.Tell(e.frame, replacement.Policy.Spare)
	case a.Use == Counted && source == wire.FromPeer:
		e.journey.ForUpdate = e.journey.ForUpdate || e.marked // one copy can serve a reader and a writer
		t.c.pool.Tell(e.frame, func(p replacement.Policy, f replacement.Frame) { p.Received(f, e.journey) })
	}
}

// Holds reports whether the transaction has a lock that covers the given one.
func (t *Txn) Holds(id page.ID, r lock.Record, m lock.Mode) bool {
	s := t.c.shardOf(id)
	s.Lock()
	defer s.Unlock()
	e := s.entries.find(id)
	return e != nil && e.standingOf(lock.Lock{Txn: t.id, Record: r, Mode: m}) >= leased
}

// End releases the locks and reports the new PageLSNs. If the transaction has
// logged anything, that must be durable (L1). Changed pages go first, so whoever
// gets a lock on an unchanged one after it sees the whole commit.
func (t *Txn) End() {
	c := t.c
	t.flushHits()
	unchanged := t.pages[:0]
	for _, e := range t.pages {
		if lsn := t.loggedLSN(e.id); lsn != 0 {
			c.unlock(e, wire.Unlock{Page: e.id, Txn: t.id, LSN: lsn})
		} else {
			unchanged = append(unchanged, e)
		}
	}
	for _, e := range unchanged {
		c.unlock(e, wire.Unlock{Page: e.id, Txn: t.id})
	}
	c.stats.Add(stats.LocalHits, t.accesses[wire.NoSource])
	c.stats.Add(stats.RemoteHits, t.accesses[wire.FromPeer])
	c.stats.Add(stats.Misses, t.accesses[wire.FromDisk])
	if cap(t.patches)+8*cap(t.pages) <= maxKeptBytes {
		clear(t.pages)
		*t = Txn{c: c, bell: t.bell, pages: t.pages[:0], hits: t.hits, changes: t.changes[:0], patches: t.patches[:0], pinned: t.pinned}
		c.txns.Put(t)
	}
}
