package leader

import (
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/wire"
)

const (
	// localWaitTicks is how long a member's word that a transaction waits there is believed.
	localWaitTicks = 4
	// queuedTicks is the number of ticks between notices of whom a transaction waits for.
	queuedTicks = 10
)

// waiter is a transaction that has waited lately, here or on its own node.
// Stale edges can abort a transaction needlessly, but cannot hide a deadlock.
type waiter struct {
	pages      []page.ID
	searched   []lock.Txn // blockers that have started a search during this tick
	local      []lock.Txn
	localUntil int // a tick
	since      int
	doomed     bool // it was told to abort during this tick
}

func (l *Leader) waiter(t lock.Txn) *waiter {
	w := l.waiting[t]
	if w == nil {
		w = &waiter{since: l.ticks}
		l.waiting[t] = w
	}
	w.doomed = false
	return w
}

// beginWait follows a request that has joined the end of a queue. A bulk load
// sends thousands, so only one with a new blocker starts a search.
func (l *Leader) beginWait(t lock.Txn, p *pageState) {
	w := l.waiter(t)
	if !slices.Contains(w.pages, p.id) {
		w.pages = append(w.pages, p.id)
	}
	last, known := len(p.locks)-1, len(w.searched)
	if r := &p.locks[last]; r.Txn == t && !r.Granted {
		w.searched = p.locks.AddBlockers(last, w.searched)
	}
	if len(w.searched) > known {
		l.breakDeadlocks(t)
	}
}

func (l *Leader) waitsLocally(m *wire.Waits) {
	w := l.waiter(m.Txn)
	if w.local, w.localUntil = m.Blockers, l.ticks+localWaitTicks; len(w.local) > 0 {
		l.breakDeadlocks(m.Txn)
	}
}

// breakDeadlocks aborts a victim of each cycle through those transactions.
func (l *Leader) breakDeadlocks(through ...lock.Txn) {
	edges := map[lock.Txn][]lock.Txn{}
	waitsFor := func(t lock.Txn) []lock.Txn {
		w := l.waiting[t]
		if w == nil || w.doomed {
			return nil
		}
		if _, known := edges[t]; !known {
			edges[t] = l.blockersOf(t, w)
		}
		return edges[t]
	}
	for _, t := range through {
		for victim, found := lock.Victim(t, waitsFor); found; victim, found = lock.Victim(t, waitsFor) {
			l.waiting[victim].doomed, l.waiting[victim].searched = true, nil
			l.send(victim.Slot(), &wire.Abort{Txn: victim})
		}
	}
}

func (l *Leader) blockersOf(t lock.Txn, w *waiter) []lock.Txn {
	blockers := slices.Clip(w.local)
	for _, id := range w.pages {
		if p := l.pages[id]; p != nil {
			blockers = p.locks.WaitsFor(t, blockers)
		}
	}
	return blockers
}

func (l *Leader) breakDeadlocksAt(p *pageState) {
	var waiters []lock.Txn
	for i := range p.locks {
		if r := &p.locks[i]; !r.Granted && !slices.Contains(waiters, r.Txn) {
			waiters = append(waiters, r.Txn)
		}
	}
	l.breakDeadlocks(waiters...)
}

// watchWaiters forgets waits that have ended, and looks again at those that have not.
func (l *Leader) watchWaiters() {
	var queued []lock.Txn
	for _, t := range slices.Sorted(maps.Keys(l.waiting)) {
		w := l.waiting[t]
		w.pages = slices.DeleteFunc(w.pages, func(id page.ID) bool { return l.pages[id] == nil || !l.pages[id].locks.Waiting(t) })
		if w.doomed, w.searched = false, nil; l.ticks > w.localUntil {
			w.local = nil
		}
		if len(w.pages) > 0 {
			queued = append(queued, t)
		} else if len(w.local) == 0 {
			delete(l.waiting, t)
		}
	}
	l.breakDeadlocks(queued...)
	for _, t := range queued {
		if w := l.waiting[t]; (l.ticks-w.since)%queuedTicks == 2 {
			if holder, found := l.holderBlocking(t, l.pages[w.pages[0]]); found {
				l.send(t.Slot(), &wire.Queued{Txn: t, Holder: holder})
			}
		}
	}
}

// holderBlocking names a transaction in t's way, or with age zero a whole member.
func (l *Leader) holderBlocking(t lock.Txn, p *pageState) (holder lock.Txn, found bool) {
	if blockers := p.locks.WaitsFor(t, nil); len(blockers) > 0 {
		return blockers[0], true
	}
	for _, held := range p.leases {
		if held.recalling {
			return lock.NewTxn(0, held.slot), true
		}
	}
	tenure, owned := l.dir.Owners[p.id]
	return lock.NewTxn(0, tenure.Slot), owned && l.ready
}
