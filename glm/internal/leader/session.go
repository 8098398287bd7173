package leader

import (
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// session is the leader's end of its conversation with one member.
type session struct {
	id             wire.Session
	sent, received uint64
	seen           uint64 // by the member, as of its last heartbeat
	open           bool   // the report is complete
	holdings       []wire.Holding
	exiles         int            // in the last view sent
	attempt        volume.Attempt // last given to this member as steward
}

// accept returns the slot of a message's sender, if the message is the next in its session.
func (l *Leader) accept(e *wire.Envelope) (slot int, ok bool) {
	if e.Reign != l.dir.Reign {
		return 0, false
	}
	slot, known := l.dir.SlotOf(e.Member)
	if !known || l.dir.Slots[slot].State != wire.Live {
		if beat, ok := e.Message.(*wire.Heartbeat); ok {
			l.tell(beat.Addr, e.Member, &wire.Expelled{})
		}
		return 0, false
	}
	m := &l.members[slot]
	if _, isReport := e.Message.(*wire.Report); isReport && e.Sequence == 1 && e.Session > m.session.id {
		m.session = session{id: e.Session}
	}
	if e.Session == m.session.id && e.Sequence == m.session.received+1 {
		m.session.received++
		return slot, true
	}
	if _, isBeat := e.Message.(*wire.Heartbeat); isBeat && e.Session >= m.session.id {
		l.tell(m.Addr, m.Incarnation, &wire.Lead{Addr: l.Addr, Broken: e.Session})
	}
	return 0, false
}

// send adds a message to a member's session. Without a session it is dropped,
// and the member's next Report makes up for it.
func (l *Leader) send(slot int, message wire.Message) {
	m := &l.members[slot]
	if m.State == wire.Live && m.session.open {
		m.session.sent++
		l.post(m.Addr, &wire.Envelope{Member: m.Incarnation, Session: m.session.id, Sequence: m.session.sent, Message: message})
	}
}

// tell sends a message outside any session.
func (l *Leader) tell(addr string, to volume.Incarnation, message wire.Message) {
	l.post(addr, &wire.Envelope{Member: to, Message: message})
}

func (l *Leader) post(addr string, e *wire.Envelope) {
	e.Generation, e.Reign = l.dir.Generation, l.dir.Reign
	l.Stats.Add(stats.Messages, 1)
	e.Send(l.Transport, addr)
}

// report replaces what the leader believed of a member with what it says it
// holds. That is safe because the member has stopped listening to its old session.
func (l *Leader) report(slot int, r *wire.Report) {
	m := &l.members[slot]
	m.session.holdings = append(m.session.holdings, r.Holdings...)
	if r.More {
		return
	}
	holdings := m.session.holdings
	m.session.open, m.session.holdings, m.heard = true, nil, true
	l.sendView(slot)

	var touched []*pageState
	if m.hasState {
		touched = l.pagesWhere(func(p *pageState) bool { return p.involves(slot) })
		for _, p := range touched {
			p.forget(slot)
		}
	}
	m.hasState, m.accounted = true, true
	tenures := map[page.ID]wire.Epoch{}
	for i := range holdings {
		h := &holdings[i]
		p := l.page(h.Page)
		l.merge(p, slot, h)
		if h.Lease != lock.None {
			p.leases = append(p.leases, lease{slot: slot, mode: h.Lease})
		}
		tenures[h.Page], touched = h.Epoch, append(touched, p)
	}
	for _, id := range l.dir.PagesOf(wire.Only(slot)) {
		p := l.page(id)
		if tenures[id] != l.dir.Owners[id].Epoch {
			l.announceOwner(p, wire.NoSource)
		}
		if p.move != nil {
			p.move.asked = false
			touched = append(touched, p)
		}
	}
	l.advanceAll(touched)
	l.checkReady()
	l.assignRecovery()
}

// checkReady opens the reign for grants once each member has reported, or has
// been expelled, fenced and outwaited (C3).
func (l *Leader) checkReady() {
	if l.ready || l.dir.Cold {
		return
	}
	for i := range l.members {
		if m := &l.members[i]; !m.accounted && (m.State == wire.Live || m.State == wire.Dead) {
			return
		}
	}
	l.ready = true
	l.advanceAll(l.pagesWhere((*pageState).busy))
}
