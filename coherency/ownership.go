package coherency

import (
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

// staying reports whether the member owns the page and has no plan to give it up.
func (e *entry) staying() bool {
	return e.tenure == owned && (e.work == nil || e.surrender == nil && !e.shed)
}

// claim asks for ownership once it is wanted. A claim is never withdrawn.
func (c *Cache) claim(e *entry) {
	if e.wanted && !e.claimed && e.tenure != owned {
		e.claimed = true
		c.link.Send(&wire.Claim{Page: e.id, Want: c.want(e)})
	}
}

func (c *Cache) beginTenure(e *entry, m *wire.Owned) {
	if m.Epoch <= e.epoch {
		return
	}
	c.supplied(e, &m.Supply)
	if e.tenure == notOwned {
		c.tenures.Add(1)
	}
	c.setOutbound(e, false)
	e.tenure, e.epoch, e.dirty = owned, m.Epoch, m.Dirty
	e.wanted, e.claimed, e.surrender = false, false, nil
	// Waiting commits get their pins before any Surrender can be heard (C7).
	e.pins, e.awaitingPins = e.pins+e.awaitingPins, 0
	e.tenures++
	e.shed = e.shed || c.leaving.Load()
	if redo := c.inherited.take(e.id); e.dirty && !e.current() {
		e.redo = redo
	}
	if e.damaged && e.current() {
		c.rewrite(e)
	}
	if e.dirty {
		c.mark(e, true)
	}
}

func (e *entry) askedToSurrender(m *wire.Surrender) {
	if e.tenure == owned && e.epoch == m.Epoch {
		e.surrender = m
	}
}

// handOver freezes a page that must go, and sends it memory to memory (C2, C4).
func (c *Cache) handOver(e *entry) {
	switch {
	case e.tenure != owned || e.staying():
	case e.pins > 0 || e.writing || e.creditors != 0:
	case e.dirty && e.failure == nil && (e.shed || !e.current()):
	case c.cfg.Log.End() < e.logged: // the commit's unlock will bring the entry here again
	default:
		c.freeze(e)
	}
}

func (c *Cache) freeze(e *entry) {
	var shipped wire.SlotSet
	if e.current() {
		e.floor = e.lsn
	}
	if to := e.surrender; to != nil {
		c.stats.Add(stats.HandOvers, 1)
		if e.current() && (!to.Want.Cached || to.Want.Have < e.lsn) {
			c.ship(e, wire.Ship{To: to.To, Local: to.Want.Local, ForUpdate: true})
			shipped = wire.Only(to.To)
		} else {
			c.depart(e, true, to.Want.Local)
		}
		c.setOutbound(e, e.dirty)
	}
	e.tenure, e.surrender, e.shed, e.redo = frozen, nil, false, nil
	c.yield(e, shipped)
}

// maxOutbound bounds the frozen pages that may wait outside their frames.
const maxOutbound = 512

// setOutbound lets the policy treat a page as clean from the moment that it is
// sent, as the paper does. Otherwise every pause of Raft would fill the pool
// with copies that are as good as gone, and push out pages that are not.
func (c *Cache) setOutbound(e *entry, outbound bool) {
	switch {
	case e.outbound && !outbound:
		e.outbound = false
		c.outbound.Add(-1)
	case outbound && !e.outbound && c.outbound.Load() < maxOutbound:
		e.outbound = true
		c.outbound.Add(1)
		c.mark(e, false)
	}
}

func (c *Cache) yield(e *entry, shipped wire.SlotSet) {
	c.link.Send(&wire.Yield{
		Page: e.id, Epoch: e.epoch, LSN: e.floor, Shipped: shipped,
		Newest: e.token == 0, Dirty: e.dirty, Cached: e.current(),
	})
}

func (c *Cache) moved(e *entry, epoch wire.Epoch) {
	if e.tenure == frozen && e.epoch == epoch {
		e.tenure, e.epoch, e.dirty = notOwned, 0, false
		c.tenures.Add(-1)
		c.setOutbound(e, false)
		c.mark(e, false)
	}
}

// rewrite repairs a damaged block from the copy in memory.
func (c *Cache) rewrite(e *entry) {
	if e.tenure == owned {
		e.dirty, e.damaged, e.shed = true, false, true
	} else {
		e.wanted = true
	}
}

// SendHome takes a page that may leave its spare block, writes it and gives it
// up. The directory turns it homeward when it next changes hands (F5).
func (c *Cache) SendHome(id page.ID) {
	c.update(id, func(e *entry) { e.shed, e.wanted = true, e.wanted || e.tenure != owned })
}
