package coherency

import (
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
)

// PageLock is a lock that a transaction holds or awaits.
type PageLock struct {
	Page page.ID
	lock.Lock
	Granted bool
}

// Locks returns at most limit of the node's locks, in no order, for operators to look at.
func (c *Cache) Locks(limit int) (locks []PageLock) {
	for i := range c.shards {
		s := &c.shards[i]
		s.Lock()
		for e := range s.entries.all {
			for _, r := range e.locks[:min(len(e.locks), limit-len(locks))] {
				locks = append(locks, PageLock{e.id, r.Lock, r.Note.standing >= leased})
			}
		}
		s.Unlock()
	}
	return locks
}
