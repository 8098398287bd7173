package leader

import (
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// orphansPerTick paces the news of a recovery. A whole pool's worth at once would
// hold up the leader, and then the steward's other messages.
const orphansPerTick = 2048

// estate lists the pages that the dead own. They stay the same for one attempt at recovery.
type estate struct {
	attempt volume.Attempt
	pages   []page.ID
}

func (l *Leader) pagesOfTheDead() []page.ID {
	if l.estate.attempt != l.dir.Attempt {
		l.estate = estate{l.dir.Attempt, l.dir.PagesOf(l.dir.In(wire.Dead))}
	}
	return l.estate.pages
}

// orphanage holds the pages that a recovery has freed and the leader has yet to act on.
// It acts on each before anything else touches the page.
type orphanage struct {
	waiting map[page.ID]struct{}
	order   []page.ID
}

// orphaned takes in a recovery: the pages that the dead owned, and those that the steward now owns.
func (l *Leader) orphaned(r *wire.Recovered) {
	o, owned := &l.orphanage, l.estate.pages
	l.estate = estate{}
	if o.waiting == nil {
		o.waiting = make(map[page.ID]struct{}, max(len(owned), len(r.Adopted)))
	}
	add := func(id page.ID) {
		if !l.isOrphan(id) {
			o.waiting[id] = struct{}{}
			o.order = append(o.order, id)
		}
	}
	for _, id := range owned {
		add(id)
	}
	for _, adopted := range r.Adopted {
		add(adopted.Page)
	}
	for _, p := range l.pagesWhere((*pageState).busy) {
		l.settleIfOrphan(p)
	}
}

func (l *Leader) isOrphan(id page.ID) bool {
	_, found := l.orphanage.waiting[id]
	return found
}

// settleIfOrphan discards what the leader knew of a recovered page, and tells its new owner.
func (l *Leader) settleIfOrphan(p *pageState) {
	if !l.isOrphan(p.id) {
		return
	}
	delete(l.orphanage.waiting, p.id)
	l.doubtVersion(p)
	l.setCopies(p, 0)
	if p.move != nil {
		p.move.yield, p.move.asked = nil, false
	}
	if _, adopted := l.dir.Owners[p.id]; adopted {
		l.announceOwner(p, wire.NoSource)
	}
}

func (l *Leader) settleSomeOrphans() {
	o := &l.orphanage
	n := min(len(o.order), orphansPerTick)
	for _, id := range o.order[:n] {
		l.advance(l.page(id))
	}
	if o.order = o.order[n:]; len(o.order) == 0 {
		*o = orphanage{}
	}
}
