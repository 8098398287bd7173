package coherency

import (
	"cmp"
	"context"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

const (
	// writeBehindShare bounds the dirty victims that await their write to this
	// fraction of the pool: enough for batches, too few to act as a second cache.
	writeBehindShare = 32
	// maxGhosts bounds the pages whose Write lease outlasts their frame (C6).
	// With one, a page that only this node uses comes back without a message.
	maxGhosts = 8192
	// maxEvictionTries bounds the victims that may turn out to be in use.
	maxEvictionTries = 8
)

// house moves a held entry's loose image into a frame. If every frame is
// pinned the page stays loose, and goes once nobody needs it. What a guest
// displaces is not passed on, or one victim could circle the cluster for ever.
func (c *Cache) house(ctx context.Context, e *entry, guest bool) {
	if e.loose == nil || e.housing {
		return
	}
	s := c.shardOf(e.id)
	e.housing = true
	s.Unlock()
	f := c.emptyFrame(ctx, !guest)
	s.Lock()
	switch e.housing = false; {
	case f == nil:
	case e.loose == nil: // the cache has ended
		c.pool.Free(f)
	default:
		copy(f.Image, e.image)
		c.images.Put(e.loose)
		e.image, e.frame, e.loose, e.lastCopy, e.marked = f.Image, f, nil, false, e.dirty
		f.SetPinned(true)
		c.admit(e, guest)
	}
}

func (c *Cache) admit(e *entry, guest bool) {
	c.pool.Admit(e.frame, replacement.Page{ID: uint64(e.id), Local: c.cfg.Local(e.id), Dirty: e.dirty, Guest: guest})
}

func (c *Cache) emptyFrame(ctx context.Context, mayPass bool) *buffer.Frame {
	for range maxEvictionTries {
		f, victim, occupied := c.pool.Take()
		if !occupied {
			return f
		}
		evicted, dirty := c.evict(f, victim, mayPass)
		if dirty {
			began := c.rt.Now()
			if waited, _ := c.writeBehind.Acquire(ctx, 0); waited { // after an error the frame is as good
				c.stats.Waited(stats.WaitFrame, c.rt.Now()-began)
			}
		}
		if evicted {
			return f
		}
	}
	return nil
}

func (c *Cache) evict(f *buffer.Frame, victim page.ID, mayPass bool) (evicted, dirty bool) {
	c.update(victim, func(e *entry) {
		if e.frame != f || e.pinned() {
			return
		}
		evicted, dirty = true, (e.dirty || e.writing) && e.current() && !e.outbound
		lastCopy := mayPass && c.worthPassing(e)
		if lastCopy && !dirty {
			c.pass(e)
		}
		c.pool.Evict(f)
		e.image, e.frame, e.marked = nil, nil, false
		if dirty || e.outbound {
			e.loose = c.images.Get().(*looseImage)
			e.image = e.loose.Image
			copy(e.image, f.Image)
		}
		if !dirty {
			c.stats.Add(stats.CleanVictims, 1)
			return
		}
		c.stats.Add(stats.DirtyVictims, 1)
		e.arrival = wire.FromDisk // it has left the pool, so using it again is no hit
		e.behind, e.lastCopy = true, lastCopy
		c.writeBehind.Release(-1)
	})
	if !evicted {
		c.pool.Keep(f)
	}
	return evicted, dirty
}

// retire lets go of whatever an entry no longer needs.
func (c *Cache) retire(e *entry) {
	unwritten := e.dirty && e.current() || e.writing
	if e.behind && (e.loose == nil || !unwritten) {
		e.behind = false
		c.writeBehind.Release(1)
	}
	if e.loose != nil && !e.needed() && !unwritten {
		if e.lastCopy {
			c.pass(e)
		}
		c.images.Put(e.loose)
		e.image, e.loose, e.lastCopy = nil, nil, false
	}
	if e.frame != nil {
		e.frame.SetPinned(e.pinned())
	}
	if !e.idle() {
		return
	}
	s := c.shardOf(e.id)
	if e.vacant() && (e.lease != lock.Write || e.streamed || c.leaving.Load()) {
		c.forget(s, e)
	}
	s.deactivate(e)
	if e.vacant() && e.lease == lock.Write && !e.ghost {
		c.haunt(s, e)
	}
}

func (e *entry) vacant() bool { return e.image == nil && len(e.locks) == 0 && !e.dirty }

// haunt keeps a vacant entry's lease, at the cost of the oldest ghost's.
func (c *Cache) haunt(s *shard, e *entry) {
	if e.ghost, s.ghosts = true, append(s.ghosts, e.id); len(s.ghosts) <= min(maxGhosts, 16*int(c.frames.Load()))/len(c.shards) {
		return
	}
	oldest := s.entries.find(s.ghosts[0])
	if s.ghosts = s.ghosts[1:]; oldest == nil {
		return
	}
	if oldest.ghost = false; oldest.vacant() && oldest.work == nil {
		s.activate(oldest)
		c.forget(s, oldest)
		s.deactivate(oldest)
	}
}

// forget gives up all claim to a page that is not in memory.
func (c *Cache) forget(s *shard, e *entry) {
	if e.listed || e.lease != lock.None {
		c.link.Send(&wire.Drop{Page: e.id, LSN: e.floor, LeaseSerial: e.leaseSerial})
		e.listed, e.lease = false, lock.None
	}
	switch e.tenure {
	case owned:
		c.freeze(e)
	case notOwned:
		s.entries.remove(e.id)
	}
}

// pinnableOf leaves a quarter of a pool to readers.
func pinnableOf(frames int) int { return frames - frames/4 }

// Resize changes the size of the pool, and evicts what no longer fits.
func (c *Cache) Resize(ctx context.Context, frames int) error {
	if err := c.pool.Resize(frames); err != nil {
		return err
	}
	c.frames.Store(int64(frames))
	c.pinnable.Grow(pinnableOf(frames)) // it never shrinks, or a waiting commit might never fit
	for use := c.pool.Use(); use.Used > use.Frames; use = c.pool.Use() {
		if f := c.emptyFrame(ctx, true); f != nil {
			c.pool.Free(f)
		} else if !sched.Sleep(ctx, c.rt, c.link.Timing.Tick) || c.err() != nil {
			break
		}
	}
	return cmp.Or(c.err(), context.Cause(ctx))
}
