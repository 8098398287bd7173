package leader

import (
	"math/bits"

	"github.com/tarn-db/tarn/internal/wire"
)

// supply sets a page on its way to a member that lacks the newest version.
func (l *Leader) supply(p *pageState, to int, want wire.Want, forUpdate, notDisk bool) wire.Supply {
	s := l.dispatch(p, to, want, forUpdate, notDisk)
	l.noteCopy(p, to, true)
	return s
}

func (l *Leader) dispatch(p *pageState, to int, want wire.Want, forUpdate, notDisk bool) wire.Supply {
	s := wire.Supply{Page: p.id, Version: p.version, Place: l.dir.Place(p.id)}
	if !want.Satisfied(p.version) {
		s.Source = wire.FromDisk
		if from, found := l.sender(p, to, notDisk); found {
			s.Source = wire.FromPeer
			l.send(from, &wire.Ship{Page: p.id, Version: p.version, To: to, Local: want.Local, ForUpdate: forUpdate})
		}
	}
	return s
}

// sender picks the peer to send a page: its owner, or under RO-ARIES a node on the copy list.
func (l *Leader) sender(p *pageState, to int, notDisk bool) (slot int, found bool) {
	tenure, owned := l.dir.Owners[p.id]
	if owned && tenure.Slot != to && !p.bare {
		return tenure.Slot, true
	}
	if p.version.Token != 0 || l.dir.Settings.Coherency == wire.ARIESSD && !notDisk {
		return 0, false
	}
	copies := l.responsive(p.copies &^ wire.Only(to))
	// Starting after the receiver's own slot spreads the work.
	next := bits.TrailingZeros64(bits.RotateLeft64(uint64(copies), -to))
	return (to + next) % 64, copies != 0
}

func (l *Leader) fetch(slot int, m *wire.Fetch) {
	p := l.page(m.Page)
	if p.bare = p.bare && !m.NotDisk; l.open(p) {
		supply := l.supply(p, slot, m.Want, false, m.NotDisk)
		l.send(slot, &supply)
	}
	l.advance(p)
}

// miss mends a wrong hint, and tries the next source (C5).
func (l *Leader) miss(slot int, m *wire.Miss) {
	p := l.page(m.Page)
	if l.noteCopy(p, slot, false); l.open(p) && l.dir.In(wire.Live).Has(m.To) {
		// Members that all wait for the page would be sent to each other for ever
		// if a retry listed them again. One that was struck off says when it has a copy.
		supply := l.dispatch(p, m.To, wire.Want{Local: m.Local}, m.ForUpdate, false)
		if supply.Source == wire.FromDisk {
			l.noteCopy(p, m.To, true)
		}
		l.send(m.To, &supply)
	}
	l.advance(p)
}

func (l *Leader) have(slot int, m *wire.Have) {
	p := l.page(m.Page)
	if m.Version.Token != 0 && m.Version.Token == p.version.Token {
		p.version = wire.Version{LSN: max(p.version.LSN, m.Version.LSN)}
	}
	l.noteCopy(p, slot, m.Version.LSN >= p.version.LSN)
	l.advance(p)
}

// passed lists a guest's host before its sender drops the page, which would
// otherwise take all knowledge of its version with it (C8).
func (l *Leader) passed(slot int, m *wire.Passed) {
	p := l.page(m.Page)
	if l.raise(p, slot, m.LSN); m.LSN == p.version.LSN && l.dir.In(wire.Live).Has(m.To) {
		l.setCopies(p, p.copies|wire.Only(m.To))
	}
	l.advance(p)
}
