package coherency

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// Change is a transaction's private write to one page.
type Change interface {
	// Apply edits a copy of the page's newest body, and reports whether there
	// was room. It may run more than once; the last run counts.
	Apply(body []byte) bool
}

// Write pairs a page with its change.
type Write struct {
	Page   page.ID
	Change Change
}

// NoRoomError names the page on which a Change did not fit.
type NoRoomError struct{ Page page.ID }

func (e *NoRoomError) Error() string { return fmt.Sprintf("no room in page %d", e.Page) }

// WriteLimits returns how many pages one transaction may write, by the pool and by the log.
func (c *Cache) WriteLimits() (pool, log int) {
	return pinnableOf(int(c.frames.Load())), c.cfg.Log.MaxRecordSize() / c.maxChangeSize()
}

func (c *Cache) maxChangeSize() int { return wal.MaxChangeSize(c.cfg.Slot.Volume.Geometry.PageSize) }

// Commit pins the pages as their owner, logs the writes, which are in page
// order, and applies them. The transaction's locks hide them until the log is
// durable up to end, and only then may it End. An error means that nothing was done.
func (t *Txn) Commit(writes []Write) (end volume.Position, err error) {
	t.flushHits()
	for patience := t.c.link.Timing.Retry / 2; ; patience *= 2 {
		end, err = t.tryCommit(writes, patience)
		var slow slowPage
		if !errors.As(err, &slow) {
			return end, err
		}
		// The page may be blocked, so wait for it with nothing in hand (L6).
		err = t.pin(page.ID(slow), t.c.cfg.WaitLimit, func() {})
		t.unpinAll()
		if errors.As(err, &slow) {
			return 0, t.c.unavailable("the ownership of", page.ID(slow))
		} else if err != nil {
			return 0, err
		}
	}
}

// slowPage is the error of a page that did not come in time.
type slowPage page.ID

func (slowPage) Error() string { return errSlow.Error() }

func (t *Txn) tryCommit(writes []Write, patience time.Duration) (volume.Position, error) {
	c := t.c
	if _, err := c.pinnable.Acquire(t.ctx, len(writes)); err != nil {
		return 0, err
	}
	defer c.pinnable.Release(len(writes))
	room, err := c.cfg.Log.Reserve(t.ctx, len(writes)*c.maxChangeSize())
	if err != nil {
		return 0, err
	}
	defer c.cfg.Log.Cancel(&room)
	defer t.unpinAll()
	for i, w := range writes {
		if err := t.pin(w.Page, patience, func() { c.claimAll(writes[i+1:]) }); err != nil {
			return 0, err
		}
	}
	return t.logAndApply(writes, &room)
}

// claimAll starts the moves of any pages that were lost since they were locked.
func (c *Cache) claimAll(writes []Write) {
	for _, w := range writes {
		c.update(w.Page, func(e *entry) { e.wanted = e.wanted || !e.staying() })
	}
}

// pin makes this member a page's owner, with the newest copy, until unpinAll.
// It calls beforeWaiting, with no latch held, if the page has to move here.
func (t *Txn) pin(id page.ID, patience time.Duration, beforeWaiting func()) error {
	c, s := t.c, t.c.shardOf(id)
	s.Lock()
	defer s.Unlock()
	if err := c.err(); err != nil {
		return err
	}
	e := s.entry(id)
	c.hold(e)
	if e.staying() {
		e.pins++
	} else if err := t.awaitTenure(e, patience, beforeWaiting); err != nil {
		c.release(e)
		return err
	}
	t.pinned = append(t.pinned, e)
	if err := t.awaitPage(e, patience); !errors.Is(err, errSlow) {
		return err
	}
	return slowPage(id)
}

// awaitTenure returns with a pin on the page's next tenure here.
func (t *Txn) awaitTenure(e *entry, patience time.Duration, beforeWaiting func()) (err error) {
	c, s := t.c, t.c.shardOf(e.id)
	before, began := e.tenures, c.rt.Now()
	e.awaitingPins++
	e.wanted = true
	c.claim(e)
	s.Unlock()
	beforeWaiting()
	s.Lock()
	for err == nil && e.tenures == before {
		if left := began + patience - c.rt.Now(); left > 0 {
			err = c.sleep(t.ctx, e, t.bell, left)
		} else {
			err = slowPage(e.id)
		}
	}
	c.stats.Waited(stats.WaitOwnership, c.rt.Now()-began)
	if e.tenures != before {
		return nil
	}
	e.awaitingPins--
	return err
}

func (t *Txn) unpinAll() {
	for _, e := range t.pinned {
		s := t.c.shardOf(e.id)
		s.Lock()
		e.pins--
		t.c.release(e)
		s.Unlock()
	}
	clear(t.pinned)
	t.pinned = t.pinned[:0]
}

func (t *Txn) logAndApply(writes []Write, room *wal.Reservation) (end volume.Position, err error) {
	c := t.c
	c.commit.Lock()
	defer c.commit.Unlock()
	if c.leaving.Load() {
		return 0, fmt.Errorf("%w: the node is leaving the cluster", errs.ErrUnavailable)
	}
	changes := t.changes[:0]
	t.patches = t.patches[:0]
	for i, w := range writes {
		change, err := t.diff(t.pinned[i], w.Change)
		if err != nil {
			return 0, err
		}
		if len(change.Patch) > 0 {
			changes = append(changes, change)
		}
	}
	if len(changes) == 0 {
		return 0, nil
	}
	t.changes, end = changes, c.cfg.Log.Append(room, changes)+1
	for _, e := range t.pinned {
		if len(changes) > 0 && changes[0].Page == e.id {
			c.apply(e, changes[0], end)
			changes = changes[1:]
		}
	}
	return end, nil
}

// diff works out what a write would do to a pinned page.
func (t *Txn) diff(e *entry, write Change) (wal.Change, error) {
	c, s := t.c, t.c.shardOf(e.id)
	s.Lock()
	defer s.Unlock()
	if err := c.err(); err != nil {
		return wal.Change{}, err
	}
	if copy(c.scratch, e.image.Body()); !write.Apply(c.scratch) {
		return wal.Change{}, &NoRoomError{e.id}
	}
	start := len(t.patches)
	t.patches = wal.AppendDiff(t.patches, e.image.Body(), c.scratch)
	return wal.Change{Page: e.id, LSN: e.lsn + 1, Patch: t.patches[start:]}, nil
}

func (c *Cache) apply(e *entry, change wal.Change, end volume.Position) {
	s := c.shardOf(e.id)
	s.Lock()
	defer s.Unlock()
	if e.image == nil { // the cache has ended
		return
	}
	if err := change.Apply(e.image); err != nil {
		panic(fmt.Sprintf("coherency: pinned page %d changed under a commit: %v", e.id, err))
	}
	e.lsn, e.logged, e.dirty, e.arrival = change.LSN, end, true, wire.NoSource
	c.mark(e, true)
}

func (t *Txn) loggedLSN(id page.ID) page.LSN {
	if len(t.changes) == 0 {
		return 0
	}
	if i, found := slices.BinarySearchFunc(t.changes, id, func(c wal.Change, id page.ID) int { return cmp.Compare(c.Page, id) }); found {
		return t.changes[i].LSN
	}
	return 0
}
