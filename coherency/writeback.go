package coherency

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

const (
	// cleanWindow is the number of pages that one Clean has in hand at a time.
	cleanWindow = 512
	// maxCleanBackoff bounds the pause between requests for the same page, in Retry periods.
	maxCleanBackoff = 8
)

// writeBack queues a dirty page that has lost its frame or pins a log, and no other (L5).
func (c *Cache) writeBack(e *entry) {
	if e.failure != nil {
		e.creditors = 0 // they will ask again
	}
	homeless := e.frame == nil && (e.behind || !e.needed()) && e.surrender == nil
	if e.tenure == owned && e.dirty && e.current() && !e.writing && (homeless || e.shed || e.creditors != 0) {
		e.writing = true
		c.writer.Queue(e.id)
	}
}

// writeSource is the Cache as its Writer sees it.
type writeSource Cache

func (w *writeSource) Snapshot(id page.ID, into page.Image) (b volume.Block, logged volume.Position, ok bool) {
	s := (*Cache)(w).shardOf(id)
	s.Lock()
	defer s.Unlock()
	e := s.entries.find(id)
	if e == nil || e.image == nil { // the cache has ended
		return volume.NoBlock, 0, false
	}
	copy(into, e.image)
	return e.place.Block, e.logged, true
}

func (w *writeSource) Written(id page.ID, lsn page.LSN) {
	c := (*Cache)(w)
	c.update(id, func(e *entry) {
		if e.writing = false; e.lsn == lsn {
			e.dirty, e.floor = false, lsn // the copy may go now, and nothing older may take its place
			c.mark(e, false)
		}
		if !e.dirty || lsn >= e.owed {
			c.repay(e, max(lsn, e.owed))
		}
	})
}

// owe notes that some members' logs wait for a version of this page to reach the disk.
func (c *Cache) owe(e *entry, lsn page.LSN, creditors wire.SlotSet) {
	if e.tenure != owned {
		return
	}
	if e.creditors, e.owed = e.creditors|creditors, max(e.owed, lsn); !e.dirty {
		c.repay(e, e.owed)
	}
}

func (c *Cache) repay(e *entry, lsn page.LSN) {
	written, self := wire.PageVersion{Page: e.id, LSN: lsn}, wire.Only(c.link.Slot)
	if e.creditors&self != 0 {
		c.cleanings.settle(written)
	}
	if others := e.creditors &^ self; others != 0 {
		c.link.Send(&wire.Flushed{Flush: wire.Flush{PageVersion: written, Creditors: others}})
	}
	e.creditors, e.owed = 0, 0
}

// cleanings are the calls of Clean under way.
type cleanings struct {
	mu   sync.Mutex
	open []*cleaning
}

type cleaning struct {
	debts wal.Debts
	done  sched.Bell
}

func (cs *cleanings) settle(written wire.PageVersion) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, c := range cs.open {
		if lsn, owed := c.debts[written.Page]; owed && lsn <= written.LSN {
			if delete(c.debts, written.Page); len(c.debts) == 0 {
				c.done.Ring()
			}
		}
	}
}

// Clean returns once the disk holds each of those versions or a later one, whoever owns the pages now (L3).
func (c *Cache) Clean(ctx context.Context, debts wal.Debts) error {
	cs, job := &c.cleanings, &cleaning{done: sched.NewBell()}
	cs.mu.Lock()
	cs.open = append(cs.open, job)
	cs.mu.Unlock()
	defer func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		cs.open = slices.DeleteFunc(cs.open, func(other *cleaning) bool { return other == job })
	}()

	for window := range slices.Chunk(slices.Sorted(maps.Keys(debts)), cleanWindow) {
		cs.mu.Lock()
		job.debts = wal.Debts{}
		for _, id := range window {
			job.debts[id] = debts[id]
		}
		cs.mu.Unlock()
		for pause := c.link.Timing.Retry; len(window) > 0; pause = min(2*pause, maxCleanBackoff*c.link.Timing.Retry) {
			for _, id := range window {
				c.askToClean(wire.PageVersion{Page: id, LSN: debts[id]})
			}
			if err := c.rt.Wait(ctx, job.done, pause); err != nil && !errors.Is(err, sched.ErrTimeout) {
				return err
			}
			cs.mu.Lock()
			window = slices.Sorted(maps.Keys(job.debts))
			cs.mu.Unlock()
		}
	}
	return nil
}

func (c *Cache) askToClean(debt wire.PageVersion) {
	c.update(debt.Page, func(e *entry) {
		if e.tenure == owned {
			c.owe(e, debt.LSN, wire.Only(c.link.Slot))
		} else {
			c.link.Send(&wire.Clean{PageVersion: debt})
		}
	})
}

// Checkpoint frees the log up to its present end.
func (c *Cache) Checkpoint(ctx context.Context) error {
	c.commit.Lock() // so that each page in debt is already dirty
	at, debts := c.cfg.Log.Cut()
	c.commit.Unlock()
	if err := c.Clean(ctx, debts); err != nil {
		return err
	}
	return c.cfg.Log.Truncate(ctx, at)
}
