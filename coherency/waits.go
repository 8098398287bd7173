package coherency

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

// ErrDeadlock aborts the youngest transaction of a cycle (C1).
var ErrDeadlock = errors.New("aborted to break a deadlock")

// ErrRefused ends a transaction whose lock.Done read has a writer in its way.
var ErrRefused = errors.New("a record that was read ahead of its lock is being written")

// waits knows the transactions that wait for a lock. A cycle within the node is
// found here; one across nodes, by the leader.
type waits struct {
	mu    sync.Mutex
	byTxn map[lock.Txn]*waiter
}

type waiter struct {
	bell     sched.Bell
	blockers []lock.Txn // on this node
	holder   lock.Txn   // the last one known to be in its way
	aborted  bool
}

// update records whom t waits for, and reports whether t is a deadlock's victim.
func (ws *waits) update(t lock.Txn, w *waiter, blockers []lock.Txn) (aborted bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.byTxn[t] = w
	if w.blockers = blockers; len(blockers) > 0 {
		w.holder = blockers[0]
	}
	for len(blockers) > 0 {
		victim, found := lock.Victim(t, ws.waitsFor)
		if !found {
			break
		}
		ws.byTxn[victim].abort()
	}
	return w.aborted
}

func (ws *waits) waitsFor(t lock.Txn) []lock.Txn {
	if w := ws.byTxn[t]; w != nil && !w.aborted {
		return w.blockers
	}
	return nil
}

func (w *waiter) abort() {
	w.aborted = true
	w.bell.Ring()
}

func (ws *waits) abort(t lock.Txn) { ws.with(t, (*waiter).abort) }

func (ws *waits) blame(t, holder lock.Txn) { ws.with(t, func(w *waiter) { w.holder = holder }) }

func (ws *waits) with(t lock.Txn, do func(*waiter)) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if w := ws.byTxn[t]; w != nil {
		do(w)
	}
}

func (ws *waits) end(t lock.Txn) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.byTxn, t)
}

// awaitLock waits, on a held entry, for a lock that is in its queue.
func (t *Txn) awaitLock(e *entry, l lock.Lock) error {
	c, tick := t.c, t.c.link.Timing.Tick
	began, cause := c.rt.Now(), stats.WaitGrant
	t.waiter = waiter{bell: t.bell}
	var told []lock.Txn // what the leader believes
	var toldAt sched.Time
	var err error
	now := began
	for ; err == nil && e.standingOf(l) < leased; now = c.rt.Now() {
		blockers := e.locks.WaitsFor(t.id, nil)
		if len(blockers) > 0 {
			cause = stats.WaitLock
		}
		// A short wait under a lease is seldom part of a cycle across nodes, and costs no message.
		if news := !slices.Equal(blockers, told) || len(told) > 0 && now-toldAt >= tick; news && (t.met || e.lease == lock.None || now-began >= tick) {
			c.link.Send(&wire.Waits{Txn: t.id, Blockers: blockers})
			told, toldAt = blockers, now
		}
		switch {
		case e.standingOf(l) == refused:
			err = ErrRefused
		case c.waits.update(t.id, &t.waiter, blockers):
			err = ErrDeadlock
		case now-began >= c.cfg.WaitLimit:
			err = errs.ErrLockTimeout
		default:
			err = c.sleep(t.ctx, e, t.bell, tick)
		}
	}
	c.waits.end(t.id)
	if len(told) > 0 {
		c.link.Send(&wire.Waits{Txn: t.id})
	}
	t.met = t.met || e.standingOf(l) == global
	c.stats.Waited(cause, now-began)
	return t.explain(e, err)
}

// explain adds to an error who was in the way.
func (t *Txn) explain(e *entry, err error) error {
	switch {
	case err == nil || errors.Is(err, ErrDeadlock) || errors.Is(err, ErrRefused) || t.c.err() != nil:
		return err
	case t.waiter.holder != 0 && t.c.link.Serving():
		return fmt.Errorf("%w: page %d is held by %s", err, e.id, t.c.link.Describe(t.waiter.holder))
	case errors.Is(err, errs.ErrLockTimeout):
		return t.c.unavailable("a lock on", e.id)
	}
	return fmt.Errorf("%w, waiting for a lock on page %d", err, e.id)
}

func (c *Cache) unavailable(what string, id page.ID) error {
	err := fmt.Errorf("%w: waited %s for %s page %d", errs.ErrUnavailable, c.cfg.WaitLimit, what, id)
	if trouble := c.link.Trouble(); trouble != "" {
		return fmt.Errorf("%w: %s", err, trouble)
	}
	return err
}
