package coherency

import (
	"cmp"
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/wire"
)

// reportPart is the number of holdings in one part of a Report.
const reportPart = 16384

// Report starts a new session: it tells the leader all that the member holds,
// and then repeats every request that is still open (C3).
func (c *Cache) Report(reign wire.Reign, leader string) {
	var entries []*entry
	for i := range c.shards {
		s := &c.shards[i]
		s.Lock()
		defer s.Unlock()
		entries = slices.AppendSeq(entries, s.entries.all)
	}
	slices.SortFunc(entries, func(a, b *entry) int { return cmp.Compare(a.id, b.id) })

	var holdings []wire.Holding
	for _, e := range entries {
		h := e.holding()
		for _, r := range e.locks {
			if r.Note.standing == global {
				h.Locks = append(h.Locks, wire.Held(r.Lock))
			}
		}
		if e.leaseSerial = 0; h.Lease != lock.None || h.Epoch != 0 || len(h.Locks) > 0 {
			holdings = append(holdings, h)
		}
	}
	n := min(len(holdings), reportPart)
	c.link.Restart(reign, leader, &wire.Report{Holdings: holdings[:n], More: n < len(holdings)})
	for holdings = holdings[n:]; len(holdings) > 0; holdings = holdings[n:] {
		n = min(len(holdings), reportPart)
		c.link.Send(&wire.Report{Holdings: holdings[:n], More: n < len(holdings)})
	}
	for _, e := range entries {
		c.repeatRequests(e)
	}
}

func (c *Cache) repeatRequests(e *entry) {
	if e.tenure == frozen {
		c.yield(e, 0)
	}
	if e.work != nil && e.claimed {
		c.link.Send(&wire.Claim{Page: e.id, Want: c.want(e)})
	}
	for i := range e.locks {
		if e.locks[i].Note.standing == asked {
			c.askLeader(e, &e.locks[i])
		}
	}
}
