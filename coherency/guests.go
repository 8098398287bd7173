package coherency

import (
	"context"
	"sync"

	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// A victim that the policy takes for the cluster's last copy goes, as a guest,
// to a peer that has room. Only a durable version that this member need not
// write is passed, and the leader gains no more than a hint (C5), so any message
// here may be lost at the cost of a disk read.

const (
	// maxRoom is the most guests that one answer invites. It has to last a busy
	// node, with hundreds of transactions in flight, until the next answer.
	maxRoom = 256
	// askEvery is the number of last copies evicted for each peer asked in turn.
	askEvery = 16
)

// invitations counts the guests that each peer has agreed to take.
type invitations struct {
	mu        sync.Mutex
	room      [volume.MaxSlots]int
	evicted   int
	lastAsked int // a slot
	lastUsed  int // a slot
}

func (v *invitations) set(slot, room int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.room[slot] = min(room, maxRoom)
}

// findHost uses up an invitation. It takes them from one peer after another, so
// that a peer's next answer comes while the others' are being used.
func (c *Cache) findHost() (slot int, found bool) {
	v, slots := &c.invitations, c.link.View().Slots
	v.mu.Lock()
	defer v.mu.Unlock()
	next := func(after int, inviting bool) (int, bool) {
		for i := range slots {
			if s := (after + 1 + i) % len(slots); s != c.link.Slot && slots[s].State == wire.Live && (v.room[s] > 0) == inviting {
				return s, true
			}
		}
		return 0, false
	}
	if v.evicted++; v.evicted%askEvery == 0 {
		if v.lastAsked, found = next(v.lastAsked, false); found {
			c.link.SendPeer(v.lastAsked, &wire.AskRoom{From: c.link.Slot})
		}
	}
	if v.lastUsed, found = next(v.lastUsed-1, true); found {
		if v.room[v.lastUsed]--; v.room[v.lastUsed] == 0 {
			c.link.SendPeer(v.lastUsed, &wire.AskRoom{From: c.link.Slot})
		}
	}
	return v.lastUsed, found
}

// worthPassing reports whether a victim is a last copy that peers may ask for.
func (c *Cache) worthPassing(e *entry) bool {
	return c.link.View().Settings.Coherency == wire.ROARIES && c.pool.Custody(e.frame) != replacement.NoCustody
}

// pass sends a copy that is about to be dropped to a peer, if one has room.
func (c *Cache) pass(e *entry) {
	if !c.passable(e) {
		return
	}
	if host, found := c.findHost(); found {
		c.sendGuest(e, host)
	}
}

func (c *Cache) passable(e *entry) bool {
	return e.current() && !e.dirty && e.lsn == e.floor && c.cfg.Log.End() >= e.logged
}

func (c *Cache) sendGuest(e *entry, host int) {
	e.passed = true
	e.image.Stamp(e.id)
	c.stats.SentPage(host)
	c.stats.Add(stats.GuestsSent, 1)
	c.link.SendPeer(host, &wire.Image{Data: e.image, Guest: true, PassesCustody: true})
	c.link.Send(&wire.Passed{PageVersion: wire.PageVersion{Page: e.id, LSN: e.lsn}, To: host})
}

// welcome keeps a guest that has just been installed.
func (c *Cache) welcome(e *entry) {
	if e.listed = true; e.users > 0 { // a transaction is about to take it in
		return
	}
	e.arrival = wire.NoSource
	if e.frame != nil {
		if !e.marked && c.pool.Custody(e.frame) == replacement.NoCustody {
			c.admit(e, true)
		}
		return
	}
	c.hold(e)
	c.rt.Go(func() {
		s := c.shardOf(e.id)
		s.Lock()
		defer s.Unlock()
		c.house(context.Background(), e, true)
		c.release(e)
	})
}
