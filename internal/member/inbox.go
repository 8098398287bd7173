package member

import (
	"github.com/tarn-db/tarn/internal/link"
	"github.com/tarn-db/tarn/internal/wire"
)

// Deliver handles a message from the leader or a peer. It does not block, or keep payload.
func (m *Member) Deliver(payload []byte) {
	e, err := wire.Decode(payload)
	if err != nil {
		m.cfg.Logger.Warn("dropping a message", "error", err)
		return
	}
	if e.Generation != m.cfg.Generation {
		return
	}
	switch e.Message.(type) {
	case *wire.Image, *wire.AskRoom, *wire.Room:
		if s := m.seat.Load(); s != nil {
			s.cache.Receive(e.Message)
		}
	default:
		if err := m.fromLeader(&e); err != nil {
			m.fail(err)
		}
	}
}

func (m *Member) fromLeader(e *wire.Envelope) error {
	m.inbox.Lock()
	defer m.inbox.Unlock()
	switch s := m.seat.Load(); {
	case m.life.Err() != nil:
	case s == nil:
		return m.beforeWelcome(e)
	case e.Session == 0 && (e.Member == 0 || e.Member == s.slot.Incarnation):
		return m.outsideSession(s, e)
	case e.Member != s.slot.Incarnation:
	default:
		switch s.link.Accept(e) {
		case link.Next:
			m.inSession(s, e.Message)
		case link.Gap:
			s.cache.Report(e.Reign, s.link.Leader())
		}
	}
	return nil
}

func (m *Member) beforeWelcome(e *wire.Envelope) error {
	switch message := e.Message.(type) {
	case *wire.Welcome:
		return m.welcomed(e.Reign, &message.View)
	case *wire.Refused:
		if last := m.refusal.Swap(&message.Reason); last == nil || *last != message.Reason {
			m.cfg.Logger.Warn("cannot join yet", "reason", message.Reason)
		}
	}
	return nil
}

func (m *Member) outsideSession(s *seat, e *wire.Envelope) error {
	reign, session, _ := s.link.Position()
	switch message := e.Message.(type) {
	case *wire.Lead:
		if e.Reign > reign || e.Reign == reign && message.Broken == session {
			s.cache.Report(e.Reign, message.Addr)
		}
	case *wire.Welcome:
		if i := m.slotIn(&message.View); i >= 0 && (i != s.slot.Index || message.View.Slots[i].State != wire.Live) {
			return ErrExpelled
		}
	case *wire.Expelled:
		if e.Reign >= reign { // an earlier leader may never have heard of this member
			return ErrExpelled
		}
	}
	return nil
}

func (m *Member) inSession(s *seat, message wire.Message) {
	if s.cache.Receive(message) {
		return
	}
	switch message := message.(type) {
	case *wire.View:
		s.link.SetView(message)
		if !s.link.Serving() {
			s.beat.Ring()
		}
		s.steward.viewChanged()
		m.changed.Announce()
	case *wire.Renew:
		s.link.Renewed(message)
		m.changed.Announce()
	case *wire.Recover:
		s.steward.assign(message)
	case *wire.Outcome:
		s.txns.Answered(message)
	}
}
