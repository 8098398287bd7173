package leader

import (
	"maps"
	"slices"
	"time"

	"github.com/tarn-db/tarn/glm/internal/directory"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

const (
	// maxItems bounds the moves, and the copy lists, in one entry.
	maxItems = 16384
	// lazyTicks is how long renewals and releases gather before they get an entry of their own.
	lazyTicks = 2
	// hintTicks is how long changes to the copy lists are merged.
	hintTicks = 20
	// hintLife is how long a reign keeps inherited copy lists of pages that nobody asks for.
	hintLife = time.Minute
)

// proposal gathers the next entry while the last is in flight.
type proposal struct {
	next      directory.Entry
	moves     []*pageState
	hints     []page.ID
	recovered *wire.Recovered
	urgent    bool // somebody waits for the next entry

	hintsDue   int // how many of hints to send without waiting for more
	hintsSwept bool

	renewals []renewal // of the entry in flight
}

type renewal struct {
	slot        int
	incarnation volume.Incarnation
	wire.Renew
}

// Urgent reports whether Propose has an entry.
func (l *Leader) Urgent() bool { return l.urgent }

func (l *Leader) scheduleProposal() {
	if !l.hintsSwept && l.now-l.began > hintLife {
		l.hintsSwept, l.hints = true, append(l.hints, slices.Sorted(maps.Keys(l.dir.Copies))...)
	}
	if l.ticks%hintTicks == 0 {
		l.hintsDue = len(l.hints)
	}
	lazy := len(l.moves) > 0 || l.hintsDue > 0
	for i := range l.members {
		lazy = lazy || l.members[i].renew
		l.urgent = l.urgent || l.grounds(&l.members[i]) != ""
	}
	l.urgent = l.urgent || l.mayFreePages() || lazy && l.ticks%lazyTicks == 0
}

// Propose returns the next entry. The caller commits it before it asks again.
func (l *Leader) Propose() *directory.Entry {
	e := l.next
	l.next, l.urgent = directory.Entry{}, false
	e.Reign = l.dir.Reign
	l.renewals = l.renewals[:0]
	for slot := range l.members {
		m := &l.members[slot]
		if why := l.grounds(m); why != "" {
			l.Logger.Warn("expelling a node", "name", m.Name, "incarnation", m.Incarnation, "reason", why)
			l.Stats.Add(stats.Expulsions, 1)
			e.Expels = append(e.Expels, m.Incarnation)
		} else if m.renew {
			l.renewals = append(l.renewals, renewal{slot, m.Incarnation, wire.Renew{Asked: m.beat.Asked, Clock: l.clock}})
		}
		m.renew = false
	}
	if l.mayFreePages() {
		l.pagesOfTheDead() // while the directory still knows them
		e.Recovered, l.recovered = []wire.Recovered{*l.recovered}, nil
	}

	n := min(len(l.moves), maxItems)
	batch := l.moves[:n:n]
	l.moves, l.urgent = l.moves[n:], n < len(l.moves)
	for _, p := range batch {
		if m, needed := l.proposeMove(p); needed {
			e.Moves = append(e.Moves, m)
		}
	}
	e.Copies = l.proposeHints()
	l.Stats.Add(stats.RaftEntries, 1)
	return &e
}

func (l *Leader) proposeHints() (lists []directory.CopyList) {
	n := min(l.hintsDue, maxItems)
	for _, id := range l.hints[:n] {
		list := directory.CopyList{Page: id}
		if p := l.pages[id]; p != nil {
			list.Copies, p.hinted = p.copies, false
		}
		if list.Copies != l.dir.Copies[id] {
			lists = append(lists, list)
		}
	}
	l.hints, l.hintsDue = l.hints[n:], l.hintsDue-n
	l.urgent = l.urgent || l.hintsDue > 0
	return lists
}

// Applied acts on the proposed entry, which the directory has just taken in.
func (l *Leader) Applied(e *directory.Entry) {
	// Recovery comes first, so that nothing is granted on an orphan's old version.
	if len(e.Recovered) > 0 && !l.dir.NeedsRecovery() {
		l.orphaned(&e.Recovered[0])
	} else if len(e.Recovered) > 0 && e.Recovered[0].Attempt == l.dir.Attempt {
		l.Logger.Error("recovery has run out of spare blocks: stop all nodes and run `tarn repair`")
	}
	for _, m := range e.Moves {
		l.announceMove(m)
	}
	l.membersChanged()
	for _, m := range e.Moves {
		l.advance(l.page(m.Page))
	}
	for _, r := range l.renewals {
		if l.members[r.slot].Incarnation == r.incarnation {
			l.send(r.slot, &r.Renew)
		}
	}
	l.checkReady()
	l.assignRecovery()
}
