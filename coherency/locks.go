package coherency

import (
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// Every lock first passes the node's own table. Its note says how it then
// stands with the rest of the cluster.
type lockNote struct {
	standing standing
	serial   wire.Serial
}

type standing uint8

const (
	queued  standing = iota // behind a transaction of this node
	refused                 // for good
	asked                   // of the leader
	leased                  // held under the node's lease, unknown to the leader
	global                  // held in the leader's table
)

// enqueue asks for a lock, unless the transaction has already. It reports
// whether the lock is held, and whether it is the transaction's first on the page.
func (c *Cache) enqueue(s *shard, e *entry, l lock.Lock) (held, first bool) {
	i, present := e.locks.Find(l)
	if i >= 0 {
		return e.locks[i].Note.standing >= leased, false
	}
	switch n := len(s.spareQueues); {
	case e.locks == nil:
		e.locks = e.first[:0]
	case cap(e.locks) == len(e.first) && n > 0:
		e.locks, s.spareQueues = append(s.spareQueues[n-1], e.locks...), s.spareQueues[:n-1]
	}
	i, e.locks = len(e.locks), append(e.locks, lock.Request[lockNote]{Lock: l})
	switch r := &e.locks[i]; {
	case i > 0 && e.locks.Refuses(i):
		r.Granted, r.Note.standing = true, refused // so that it is never passed on
	case i == 0 || e.locks.Grantable(i):
		c.passLocally(s, e, r)
		if present && e.locks.Waiting(l.Txn) {
			c.passWaiters(s, e)
		}
	}
	return e.locks[i].Note.standing >= leased, !present
}

// passWaiters passes every request that nothing blocks. A grant can free an
// earlier request of the same transaction, since a holder passes waiters.
func (c *Cache) passWaiters(s *shard, e *entry) {
	for i := 0; i < len(e.locks); i++ {
		if r := &e.locks[i]; !r.Granted && e.locks.Grantable(i) {
			if c.passLocally(s, e, r); e.locks[:i].Waiting(r.Txn) {
				i = -1
			}
		}
	}
}

func (c *Cache) passLocally(s *shard, e *entry, r *lock.Request[lockNote]) {
	if r.Granted = true; e.lease.Covers(r.Mode) {
		r.Note.standing = leased
		return
	}
	s.serial++
	r.Note = lockNote{asked, s.serial}
	c.askLeader(e, r)
}

func (c *Cache) askLeader(e *entry, r *lock.Request[lockNote]) {
	c.link.Send(&wire.Lock{Page: e.id, Serial: r.Note.serial, Held: wire.Held(r.Lock), Want: c.want(e)})
}

func (e *entry) standingOf(l lock.Lock) standing {
	if i, _ := e.locks.Find(l); i >= 0 {
		return e.locks[i].Note.standing
	}
	return queued
}

// granted takes in a Grant. A lease and a claim count even if the request was withdrawn.
func (c *Cache) granted(e *entry, g *wire.Grant) {
	won := refused
	if !g.Refused {
		c.supplied(e, &g.Supply)
		won = global
	}
	if g.Lease != lock.None {
		e.lease, e.leaseSerial, won = g.Lease, g.LeaseSerial, leased
	}
	e.claimed = e.claimed || g.Claimed
	for i := range e.locks {
		if r := &e.locks[i]; r.Note == (lockNote{asked, g.Serial}) {
			r.Note.standing = won
		}
	}
}

// recall answers at once: the locks that the lease no longer covers move to the leader's table.
func (c *Cache) recall(e *entry, keep lock.Mode) {
	c.stats.Add(stats.Recalls, 1)
	answer := &wire.Recalled{Holding: e.holding()}
	e.lease = min(e.lease, keep)
	answer.Lease = e.lease
	if keep == lock.None && e.frame != nil && e.tenure == notOwned { // a peer means to write; an owner hears of that when it hands over
		c.pool.Tell(e.frame, replacement.Policy.Outdate)
	}
	for i := range e.locks {
		if r := &e.locks[i]; r.Note.standing == leased && !e.lease.Covers(r.Mode) {
			r.Note.standing = global
			answer.Locks = append(answer.Locks, wire.Held(r.Lock))
		}
	}
	c.link.Send(answer)
}

// holding describes the entry to the leader, but for its locks.
func (e *entry) holding() wire.Holding {
	return wire.Holding{
		Page: e.id, LSN: e.floor, Lease: e.lease, Epoch: e.epoch,
		Newest: e.knowsNewest(), Cached: e.current() || e.dirty,
	}
}

// knowsNewest reports whether no other node can have committed a version above floor.
func (e *entry) knowsNewest() bool {
	return e.token == 0 && (e.lease != lock.None || e.tenure == owned)
}

// unlock ends a transaction's locks and requests on a page.
func (c *Cache) unlock(e *entry, u wire.Unlock) {
	s := c.shardOf(e.id)
	s.Lock()
	defer s.Unlock()
	e.floor = max(e.floor, u.LSN)
	leaderKnows, waiters := false, false
	e.locks.Remove(func(r *lock.Request[lockNote]) bool {
		own := r.Txn == u.Txn
		leaderKnows = leaderKnows || own && (r.Note.standing == asked || r.Note.standing == global)
		waiters = waiters || !own && !r.Granted
		return own
	})
	if leaderKnows {
		message := u
		c.link.Send(&message)
	}
	if waiters {
		c.passWaiters(s, e)
	}
	if len(e.locks) == 0 {
		if room := cap(e.locks); room > len(e.first) && room <= maxSpareQueue && len(s.spareQueues) < maxSpares {
			s.spareQueues = append(s.spareQueues, e.locks)
		}
		e.locks = nil
	}
	if e.work != nil || e.frame == nil {
		s.activate(e)
		c.advance(e)
	}
}
