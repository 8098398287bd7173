package leader

import (
	"maps"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

const (
	// maxHomeward is the number of exiles that the steward is sent home with at a time.
	maxHomeward = 256
	// exileTicks is the number of ticks between looks at the exiles.
	exileTicks = 4
)

// member is the leader's knowledge of one slot.
type member struct {
	wire.Slot // as of the last entry that the leader has acted on
	session   session
	accounted bool // the leader knows all its locks and leases
	hasState  bool // it has reported during this reign

	heard     bool // since the last tick
	silence   time.Duration
	beat      wire.Heartbeat // the latest
	renew     bool           // beat is waiting for an entry
	lastAsked sched.Time     // no lease of its own was asked for later
	aloneSlow time.Duration  // how long its disk alone has been stalled
}

func (l *Leader) join(id wire.Identity) {
	if l.dir.Joined(id) {
		l.tell(id.Addr, 0, &wire.Welcome{View: *l.view()})
		return
	}
	if err := l.dir.Admit(id); err != nil {
		l.tell(id.Addr, 0, &wire.Refused{Reason: err.Error()})
	}
	// Even a join that finds no slot proves that its predecessors have drained.
	if !slices.Contains(l.next.Joins, id) {
		l.next.Joins, l.urgent = append(l.next.Joins, id), true
	}
}

func (l *Leader) heartbeat(slot int, beat *wire.Heartbeat) {
	m := &l.members[slot]
	if beat.Seen == m.session.seen && beat.Seen < m.session.sent {
		// Either it cannot hear the leader, or only a next message would show it a gap.
		l.send(slot, &wire.Renew{Clock: l.clock})
		return
	}
	m.session.seen = beat.Seen
	m.heard, m.renew, m.beat = true, true, *beat
	l.clock = max(l.clock, beat.Clock)
	l.urgent = l.urgent || beat.Urgent
}

func (l *Leader) watchMembers(elapsed time.Duration) {
	live, wellDisks := 0, 0
	for slot := range l.members {
		m := &l.members[slot]
		if m.silence += elapsed; m.heard {
			m.heard, m.silence, m.lastAsked = false, 0, l.now
		}
		if m.State != wire.Live {
			continue
		}
		if live++; m.beat.Stalled < l.Timing.DiskStall/4 {
			wellDisks++
		}
		if !m.session.open {
			l.tell(m.Addr, m.Incarnation, &wire.Lead{Addr: l.Addr})
		}
	}
	for slot := range l.members {
		m := &l.members[slot]
		if m.aloneSlow += elapsed; m.beat.Stalled < l.Timing.DiskStall || 2*wellDisks < live {
			m.aloneSlow = 0
		}
	}
}

// grounds returns why a member should be expelled, or "".
func (l *Leader) grounds(m *member) string {
	switch {
	case m.State != wire.Live || m.heard && m.aloneSlow == 0:
		return ""
	case m.silence >= l.Timing.Silence:
		return "silent"
	case m.silence >= l.Timing.Suspect && l.Suspected(m.Name):
		return "silent, and suspected by gossip"
	case m.aloneSlow >= l.Timing.Suspect:
		return "its disk hangs while the others' work"
	}
	return ""
}

// responsive returns the members that are worth asking for a copy.
func (l *Leader) responsive(among wire.SlotSet) (set wire.SlotSet) {
	for slot := range among.All() {
		if slot < len(l.members) && l.members[slot].State == wire.Live && l.members[slot].silence < 2*l.Timing.Heartbeat {
			set |= wire.Only(slot)
		}
	}
	return set
}

// membersChanged acts on the slots whose state an entry has changed.
func (l *Leader) membersChanged() {
	var joined, expelled, recovered wire.SlotSet
	changed := false
	for slot, now := range l.dir.Slots {
		m := &l.members[slot]
		was := m.Slot
		changed = changed || was != now
		m.Slot = now
		switch {
		case now.State == wire.Live && now.Incarnation != was.Incarnation:
			*m = member{Slot: now, accounted: true, lastAsked: l.now}
			joined |= wire.Only(slot)
		case was.State == wire.Live && now.State != wire.Live:
			l.tell(was.Addr, was.Incarnation, &wire.Expelled{})
			expelled |= wire.Only(slot)
		case was.State == wire.Dead && now.State != wire.Dead:
			recovered |= wire.Only(slot)
		}
	}
	if !changed {
		return
	}
	for slot := range l.dir.In(wire.Live).All() {
		l.sendView(slot)
	}
	for slot := range joined.All() {
		l.join(l.members[slot].Identity)
	}
	if expelled|recovered != 0 {
		l.dropMembers(expelled, recovered)
	}
}

// dropMembers withdraws the requests of the expelled. What they hold stays
// theirs until they are recovered (F7).
func (l *Leader) dropMembers(expelled, recovered wire.SlotSet) {
	var busy []*pageState
	oldHints := len(l.hints)
	for _, p := range l.pages {
		if p.busy() {
			busy = append(busy, p)
		} else if recovered == 0 {
			continue
		}
		p.locks.Remove(func(r *lock.Request[ask]) bool { return !r.Granted && expelled.Has(r.Txn.Slot()) })
		for slot := range (expelled | recovered).All() {
			p.withdrawClaim(slot)
		}
		for slot := range recovered.All() {
			p.forget(slot)
		}
		if !l.isOrphan(p.id) { // which has its turn later
			l.setCopies(p, p.copies&^recovered)
			l.forgetIfUnused(p)
		}
	}
	slices.Sort(l.hints[oldHints:]) // a map's order would keep a simulation from repeating
	l.advanceAll(inOrder(busy))
}

func (l *Leader) view() *wire.View {
	return &wire.View{Leader: l.Addr, Settings: l.dir.Settings, Slots: l.dir.Slots, Steward: l.dir.Steward, Exiles: len(l.dir.Exiles)}
}

func (l *Leader) sendView(slot int) {
	v, m := l.view(), &l.members[slot]
	if m.session.exiles = v.Exiles; m.Incarnation == v.Steward {
		v.Homeward, v.Exiling = l.homeward(), l.dir.Exiling()
	}
	l.send(slot, v)
}

func (l *Leader) homeward() []page.ID {
	pages := slices.DeleteFunc(slices.Sorted(maps.Keys(l.dir.Exiles)), func(id page.ID) bool {
		return !l.dir.MayGoHome(l.dir.Exiles[id])
	})
	return pages[:min(len(pages), maxHomeward)]
}

func (l *Leader) watchExiles() {
	for slot := range l.dir.In(wire.Live).All() {
		if l.ticks%exileTicks == 0 && l.members[slot].session.exiles != len(l.dir.Exiles) {
			l.sendView(slot)
		}
	}
}

// assignRecovery sends the steward its job, once an attempt and session.
func (l *Leader) assignRecovery() {
	slot, appointed := l.dir.SlotOf(l.dir.Steward)
	if !appointed || !l.dir.NeedsRecovery() {
		return
	}
	s := &l.members[slot].session
	if !s.open || s.attempt == l.dir.Attempt {
		return
	}
	s.attempt = l.dir.Attempt
	job := &wire.Recover{Attempt: l.dir.Attempt, Slots: l.dir.Slots, Pages: l.pagesOfTheDead(), Cold: l.dir.Cold}
	for _, id := range job.Pages {
		if exile := l.dir.Exiles[id]; exile != nil {
			job.Exiles = append(job.Exiles, *exile)
		}
	}
	l.send(slot, job)
}

// mayFreePages reports whether the steward has finished, and none of the dead can still serve a read (F8).
func (l *Leader) mayFreePages() bool {
	if l.recovered == nil || l.recovered.Attempt != l.dir.Attempt || !l.dir.NeedsRecovery() {
		return false
	}
	for slot := range l.dir.In(wire.Dead).All() {
		if m := &l.members[slot]; !m.Drained && (m.heard || l.now < m.lastAsked+l.Timing.Outwait()) {
			return false
		}
	}
	return true
}

func (l *Leader) fate(ask *wire.AskOutcome) wire.Fate {
	if slot, found := l.dir.SlotOf(ask.Incarnation); found && l.dir.Slots[slot].State <= wire.Dead {
		if ask.Position < l.members[slot].beat.Durable {
			return wire.Committed
		}
		return wire.Undecided
	}
	return fateAfterSeal(l.dir.Ends, ask.Incarnation, ask.Position)
}

func fateAfterSeal(ends []wire.LogEnd, i volume.Incarnation, p volume.Position) wire.Fate {
	switch at := slices.IndexFunc(ends, func(e wire.LogEnd) bool { return e.Incarnation == i }); {
	case at < 0:
		return wire.Forgotten
	case p < ends[at].End:
		return wire.Committed
	default:
		return wire.Lost
	}
}
