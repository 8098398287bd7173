package coherency

import (
	"context"
	"errors"
	"time"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// errSlow reports a wait that outlasted the patience given to it.
var errSlow = errors.New("still waiting")

// supplied takes in what the leader says of a page's version and source.
func (c *Cache) supplied(e *entry, s *wire.Supply) {
	if v := s.Version; v.Token == 0 || v.Token == e.settled {
		e.token = 0
	} else if e.knowsNewest() {
		e.settled = v.Token
		c.announceCopy(e, v.Token)
	} else {
		e.token = v.Token
	}
	e.floor, e.place, e.listed = max(e.floor, s.Version.LSN), s.Place, true
	switch {
	case e.current():
	case s.Source == wire.FromPeer:
		e.asked = c.rt.Now()
	case s.Source == wire.FromDisk && e.redo == nil && (e.users > 0 || len(e.locks) > 0):
		c.startLoad(e, asDirected)
	}
}

func (c *Cache) announceCopy(e *entry, settles wire.Token) {
	e.unlisted, e.listed = false, true
	c.link.Send(&wire.Have{Page: e.id, Version: wire.Version{LSN: e.floor, Token: settles}})
}

// awaitImage waits until a held entry has a copy that the locks granted so far may use.
func (c *Cache) awaitImage(ctx context.Context, e *entry, bell sched.Bell, patience time.Duration) error {
	// Later grants must not keep this waiter chasing, so what it needs is fixed once it is known.
	need, known, began := e.floor, e.token == 0, c.rt.Now()
	if e.users == 1 {
		e.failure = nil // with nobody left to tell, try afresh
	}
	for now := began; !e.has(need); now = c.rt.Now() {
		switch {
		case e.failure != nil:
			return e.failure
		case patience != sched.Forever && now-began >= patience:
			return errSlow
		}
		c.pursue(e, now)
		if err := c.sleep(ctx, e, bell, c.link.Timing.Retry/2); err != nil {
			return err
		}
		if !known {
			need, known = e.floor, e.token == 0
		}
	}
	return nil
}

// pursue sees to it that the page is on its way. However many wait, it comes once.
func (c *Cache) pursue(e *entry, now sched.Time) {
	switch {
	case e.loading:
	case e.redo != nil:
		c.startLoad(e, fromRedo)
	case e.asked == 0 && e.lease == lock.Write && !e.dirty && !e.passed:
		c.startLoad(e, asDirected) // a ghost: no peer has a newer copy than the disk
	case e.asked == 0:
		c.fetch(e, now)
	case now-e.asked >= c.link.Timing.Retry:
		// The sender may be dead or cut off from this node, but the disk is shared.
		c.fetch(e, now)
		switch e.timeouts++; {
		case e.timeouts > 1 && e.dirty:
			c.startLoad(e, fromLogs)
			return
		case e.timeouts > 1:
			c.link.Send(&wire.Clean{PageVersion: wire.PageVersion{Page: e.id, LSN: e.floor}})
		}
		c.startLoad(e, onSpec)
	}
}

func (c *Cache) fetch(e *entry, now sched.Time) {
	e.asked = now
	c.link.Send(&wire.Fetch{Page: e.id, Want: c.want(e), NotDisk: e.mismatches > 0 || e.dirty})
}

// tend fetches a dirty page that this owner lacks, once a peer or the disk needs it.
func (c *Cache) tend(e *entry) {
	needs := len(e.ships) > 0 || e.surrender != nil || e.shed || e.creditors != 0
	if e.tenure != owned || !e.dirty || e.current() || e.tending || e.failure != nil || !needs && e.redo != nil {
		return
	}
	e.tending = true
	c.hold(e)
	c.rt.Go(func() {
		s := c.shardOf(e.id)
		s.Lock()
		defer s.Unlock()
		_ = c.awaitImage(context.Background(), e, sched.NewBell(), sched.Forever) // a failure stays in the entry
		e.tending = false
		c.release(e)
	})
}

func (c *Cache) receiveImage(m *wire.Image) {
	image := page.Image(m.Data)
	if len(image) != c.cfg.Slot.Volume.Geometry.PageSize || image.Blank() || image.Verify(image.ID()) != nil {
		return // whoever waits for it asks again
	}
	c.stats.Add(stats.PagesReceived, 1)
	c.update(image.ID(), func(e *entry) {
		if !m.Guest {
			e.asked = 0
		}
		if c.install(e, image, m.Settles, wire.FromPeer) {
			e.journey = replacement.Transfer{
				ForUpdate: m.ForUpdate, SenderOwns: m.SenderOwns, LocalToSender: m.LocalToSender, LocalToReceiver: c.cfg.Local(e.id),
				PassesCustody: m.PassesCustody,
			}
		}
		if m.Guest {
			c.welcome(e)
		}
	})
}

// install takes in a durable version of the page, and reports whether it was
// of any use. Versions can arrive in any order, since the newest always wins.
func (c *Cache) install(e *entry, image page.Image, settles wire.Token, source wire.Source) (used bool) {
	if e.image == nil {
		e.loose = c.images.Get().(*looseImage)
		e.image, used = e.loose.Image, true
	}
	if used = used || image.LSN() > e.lsn; used {
		copy(e.image, image)
		e.lsn = image.LSN()
	}
	if settles != 0 {
		e.settled, e.floor = settles, max(e.floor, image.LSN())
		if e.token == settles {
			e.token, used = 0, true
		}
	}
	if used {
		e.arrival, e.cameFrom = source, source
		e.arrivals++
	}
	if e.current() {
		e.timeouts, e.mismatches, e.failure, e.redo, e.passed = 0, 0, nil, nil, false
		if settles != 0 || e.unlisted {
			c.announceCopy(e, settles)
		}
		if e.damaged {
			c.rewrite(e)
		}
	}
	return used
}

// serveShips sends the copies that peers wait for.
func (c *Cache) serveShips(e *entry) {
	waiting := e.ships[:0]
	for _, ship := range e.ships {
		switch {
		case e.image != nil && e.lsn >= ship.Version.LSN && (ship.Version.Token == 0 || e.tenure != notOwned && e.current()):
			c.ship(e, ship)
		case e.failure == nil && (e.loading || e.tenure == owned && e.dirty && !e.current()):
			waiting = append(waiting, ship)
		default:
			e.unlisted = true
			c.link.Send(&wire.Miss{Ship: ship})
		}
	}
	e.ships = waiting
}

func (c *Cache) ship(e *entry, ship wire.Ship) {
	journey := c.depart(e, ship.ForUpdate, ship.Local)
	e.image.Stamp(e.id)
	m := &wire.Image{
		Data: e.image, Settles: ship.Version.Token,
		ForUpdate: journey.ForUpdate, SenderOwns: journey.SenderOwns, LocalToSender: journey.LocalToSender,
		PassesCustody: journey.PassesCustody,
	}
	c.stats.SentPage(ship.To)
	if c.cfg.Log.End() >= e.logged {
		c.link.SendPeer(ship.To, m)
		return
	}
	// A hot page may never be without a commit in flight, so send it as it is now, once that is durable (L1).
	held, logged := c.images.Get().(*looseImage), e.logged
	copy(held.Image, e.image)
	m.Data = held.Image
	c.rt.Go(func() {
		defer c.images.Put(held)
		if c.cfg.Log.Force(context.Background(), logged) == nil {
			c.link.SendPeer(ship.To, m)
		}
	})
}

// depart tells the policy that the page goes to a peer.
func (c *Cache) depart(e *entry, forUpdate, localToReceiver bool) replacement.Transfer {
	journey := replacement.Transfer{
		ForUpdate: forUpdate, SenderOwns: e.tenure != notOwned, LocalToSender: c.cfg.Local(e.id), LocalToReceiver: localToReceiver,
	}
	if e.frame != nil {
		c.pool.Tell(e.frame, func(p replacement.Policy, f replacement.Frame) {
			journey.PassesCustody = p.Custody(f) == replacement.Loose
			p.Sent(f, journey)
		})
	}
	return journey
}
