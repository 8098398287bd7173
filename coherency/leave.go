package coherency

import (
	"context"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

const (
	// A leaving member's hot pages are this share of its pool, up to maxHotBytes.
	hotShare    = 4
	maxHotBytes = 256 << 20
	// hotBurst is the bytes of them that are sent at once, so that the peers' other messages get through.
	hotBurst = 1 << 20
)

// Drain refuses further commits, writes every dirty page, hands the hot pages
// to peers and gives up all ownership.
func (c *Cache) Drain(ctx context.Context) error {
	c.commit.Lock()
	c.leaving.Store(true)
	c.commit.Unlock()

	pageSize := c.cfg.Slot.Volume.Geometry.PageSize
	hot := c.pool.Hottest(min(int(c.frames.Load())/hotShare, maxHotBytes/pageSize)) // writing them changes their order
	dirty, tenures := c.possessions()
	if err := c.Clean(ctx, dirty); err != nil {
		return err
	}
	for burst := range slices.Chunk(hot, hotBurst/pageSize) {
		if !c.bequeath(burst) || !c.pause(ctx) {
			break
		}
	}
	for _, id := range tenures {
		c.update(id, func(e *entry) { e.shed = e.tenure == owned })
	}
	for c.tenures.Load() > 0 && c.err() == nil {
		if !c.pause(ctx) {
			return context.Cause(ctx)
		}
	}
	return c.err()
}

func (c *Cache) pause(ctx context.Context) bool { return sched.Sleep(ctx, c.rt, c.link.Timing.Tick/5) }

// possessions returns the dirty pages, and in order the owned ones.
func (c *Cache) possessions() (dirty wal.Debts, tenures []page.ID) {
	dirty = wal.Debts{}
	for i := range c.shards {
		s := &c.shards[i]
		s.Lock()
		for e := range s.entries.all {
			if e.tenure == owned {
				tenures = append(tenures, e.id)
			}
			if e.dirty {
				dirty[e.id] = e.floor
			}
		}
		s.Unlock()
	}
	slices.Sort(tenures)
	return dirty, tenures
}

// bequeath shares pages out among the other members, as guests, and reports whether there are any.
func (c *Cache) bequeath(pages []page.ID) bool {
	var heirs []int
	for slot, s := range c.link.View().Slots {
		if slot != c.link.Slot && s.State == wire.Live {
			heirs = append(heirs, slot)
		}
	}
	if len(heirs) == 0 {
		return false
	}
	for i, id := range pages {
		c.update(id, func(e *entry) {
			if c.passable(e) {
				c.sendGuest(e, heirs[i%len(heirs)])
			}
		})
	}
	return true
}
