package leader

import (
	"slices"

	"github.com/tarn-db/tarn/glm/internal/directory"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/wire"
)

// move is a page's way to its next owner (C4): the owner is asked, it yields,
// the move is proposed, and Raft decides.
type move struct {
	claims   []claim // in order of arrival (C7)
	asked    bool
	yield    *wire.Yield
	yielder  int
	proposed bool // waiting for an entry, or in one

	// A Clean that came in mid-move goes to the next owner, ahead of any
	// Surrender, so that a page that never rests is still written.
	creditors wire.SlotSet
	owed      page.LSN
}

type claim struct {
	slot int
	want wire.Want
}

func (p *pageState) moving() *move {
	if p.move == nil {
		p.move = new(move)
	}
	return p.move
}

func (p *pageState) withdrawClaim(slot int) {
	if p.move != nil {
		p.move.claims = slices.DeleteFunc(p.move.claims, func(c claim) bool { return c.slot == slot })
	}
}

// claim queues a member for ownership, unless it is the owner and has not yielded.
func (l *Leader) claim(p *pageState, slot int, want wire.Want) (queued bool) {
	if t, owned := l.dir.Owners[p.id]; owned && t.Slot == slot && (p.move == nil || p.move.yield == nil) {
		return false
	}
	m := p.moving()
	if !slices.ContainsFunc(m.claims, func(c claim) bool { return c.slot == slot }) {
		m.claims = append(m.claims, claim{slot, want})
	}
	return true
}

func (l *Leader) yield(slot int, y *wire.Yield) {
	if l.dir.Owners[y.Page].Epoch != y.Epoch {
		l.send(slot, &wire.Moved{Page: y.Page, Epoch: y.Epoch})
		return
	}
	p := l.page(y.Page)
	l.merge(p, slot, &wire.Holding{LSN: y.LSN, Newest: y.Newest, Cached: y.Cached})
	l.setCopies(p, p.copies|y.Shipped)
	m := p.moving()
	m.yield, m.yielder = y, slot
	l.advance(p)
}

func (l *Leader) moveOn(p *pageState) {
	m := p.move
	if m == nil {
		return
	}
	tenure, owned := l.dir.Owners[p.id]
	claimed := len(m.claims) > 0
	switch {
	case m.yield != nil || claimed && !owned:
		if !m.proposed {
			m.proposed, l.moves = true, append(l.moves, p)
		}
		// Nobody waits for a release, so it rides with the next entry.
		l.urgent = l.urgent || claimed || m.yield.Dirty
	case claimed && !m.asked:
		m.asked = true
		l.send(tenure.Slot, &wire.Surrender{Page: p.id, Epoch: tenure.Epoch, To: m.claims[0].slot, Want: m.claims[0].want})
	case !claimed && !m.proposed:
		p.move = nil
	}
}

// proposeMove returns the move that the page needs now, if any.
func (l *Leader) proposeMove(p *pageState) (proposed directory.Move, needed bool) {
	m := p.move
	tenure, owned := l.dir.Owners[p.id]
	if !l.open(p) || owned && m.yield == nil || !owned && len(m.claims) == 0 {
		m.proposed = false
		l.advance(p)
		return proposed, false
	}
	proposed = directory.Move{Page: p.id, Epoch: tenure.Epoch, LSN: p.version.LSN, Dirty: owned && m.yield.Dirty}
	if len(m.claims) > 0 {
		proposed.To = l.dir.Slots[m.claims[0].slot].Incarnation
	} else if proposed.Dirty { // the claimant has died, and a dirty page needs an owner
		proposed.To = l.dir.Slots[tenure.Slot].Incarnation
	}
	return proposed, true
}

// announceMove acts on a move that Raft has carried out, or passed over.
func (l *Leader) announceMove(decided directory.Move) {
	p := l.pages[decided.Page]
	m := p.move
	m.proposed = false
	tenure, owned := l.dir.Owners[p.id]
	if tenure.Epoch != decided.Epoch {
		source := wire.NoSource
		if m.yield != nil {
			l.send(m.yielder, &wire.Moved{Page: p.id, Epoch: decided.Epoch})
			if m.yield.Shipped.Has(tenure.Slot) {
				source = wire.FromPeer
			}
		}
		if m.yield, m.asked = nil, false; owned {
			if decided.Epoch != 0 {
				l.churn.count(p.id)
			}
			l.announceOwner(p, source)
		}
	}
}

func (l *Leader) announceOwner(p *pageState, source wire.Source) {
	t := l.dir.Owners[p.id]
	p.bare = false
	p.withdrawClaim(t.Slot)
	l.send(t.Slot, &wire.Owned{
		Supply: wire.Supply{Page: p.id, Version: p.version, Source: source, Place: l.dir.Place(p.id)},
		Epoch:  t.Epoch, Dirty: t.Dirty,
	})
	if m := p.move; m != nil && m.creditors != 0 {
		l.send(t.Slot, &wire.Flush{PageVersion: wire.PageVersion{Page: p.id, LSN: m.owed}, Creditors: m.creditors})
		m.creditors = 0
	}
}

func (l *Leader) clean(slot int, c *wire.Clean) {
	if l.isOrphan(c.Page) {
		l.page(c.Page) // settles it, so that its owner hears of it before the Flush
	}
	tenure, owned := l.dir.Owners[c.Page]
	switch p := l.pages[c.Page]; {
	case !l.ready: // it will ask again
	case !owned:
		l.send(slot, &wire.Cleaned{PageVersion: c.PageVersion})
	case p != nil && p.move != nil && (p.move.asked || p.move.yield != nil):
		p.move.creditors |= wire.Only(slot)
		p.move.owed = max(p.move.owed, c.LSN)
	default:
		l.send(tenure.Slot, &wire.Flush{PageVersion: c.PageVersion, Creditors: wire.Only(slot)})
	}
}

func (l *Leader) flushed(f *wire.Flushed) {
	for slot := range (f.Creditors & l.dir.In(wire.Live)).All() {
		l.send(slot, &wire.Cleaned{PageVersion: f.PageVersion})
	}
}
