package coherency

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// maxMismatches is how often the disk may lack the right version before the
// page counts as damaged. Once or twice is a race with its writer (C8).
const maxMismatches = 3

type loadKind int

const (
	asDirected loadKind = iota // the disk should have it
	onSpec                     // the disk may have it
	fromRedo                   // the disk and what recovery gathered
	fromLogs                   // the disk and all logs (C4)
)

// load is one attempt to read a page, with the entry's state as it began.
type load struct {
	kind  loadKind
	id    page.ID
	place wire.Place
	floor page.LSN
	token wire.Token
	redo  *wal.Redo
}

func (c *Cache) startLoad(e *entry, kind loadKind) {
	if e.loading {
		return
	}
	e.loading = true
	c.hold(e)
	l := load{kind, e.id, e.place, e.floor, e.token, e.redo}
	c.rt.Go(func() {
		read := c.images.Get().(*looseImage)
		defer c.images.Put(read)
		err := c.read(l, read.Image)

		s := c.shardOf(e.id)
		s.Lock()
		defer s.Unlock()
		if e.loading = false; c.err() == nil {
			c.loaded(e, l, read.Image, err)
		}
		c.release(e)
	})
}

func (c *Cache) loaded(e *entry, l load, image page.Image, err error) {
	if l.kind != onSpec {
		e.asked = 0
	}
	switch {
	case err == nil:
		e.damaged = e.damaged && l.kind != asDirected // else the earlier read only met a write
		c.install(e, image, l.token, wire.FromDisk)
	case l.kind == onSpec || e.current():
	case l.kind == fromRedo:
		e.redo = nil
	default:
		c.mismatched(e, l, err)
	}
}

// mismatched turns to the peers, then to the logs, and at last gives up. A block that cannot be read counts as a damaged one.
func (c *Cache) mismatched(e *entry, l load, err error) {
	e.mismatches++
	tooOld := errors.Is(err, errTooOld)
	e.damaged = e.damaged || !tooOld && l.kind == asDirected
	switch {
	case l.kind == fromLogs && (errors.Is(err, page.ErrDamaged) || e.mismatches > 2*maxMismatches):
		e.failure = err
	case e.mismatches < maxMismatches && !e.dirty:
		c.fetch(e, c.rt.Now())
	case e.token == 0 || e.dirty || tooOld:
		c.startLoad(e, fromLogs)
	default: // with no version to aim at, the logs could pass off an old one
		e.failure = err
	}
}

var errTooOld = errors.New("the disk holds an old version")

func (c *Cache) read(l load, image page.Image) error {
	if l.kind == fromRedo || l.kind == fromLogs {
		return c.rebuild(l, image)
	}
	err := c.readBlock(l.id, l.place.Block, image)
	if (err != nil || image.LSN() < l.floor) && l.place.Former != volume.NoBlock {
		err = c.readBlock(l.id, l.place.Former, image)
	}
	if err == nil && image.LSN() < l.floor {
		return errors.Join(errTooOld, &page.DamagedError{Page: l.id, Reason: fmt.Sprintf("the disk has version %d, not %d", image.LSN(), l.floor)})
	}
	return err
}

func (c *Cache) readBlock(id page.ID, b volume.Block, image page.Image) error {
	c.stats.Add(stats.DiskReads, 1)
	return c.cfg.Slot.Volume.ReadPage(id, b, image)
}

// rebuild reads the logs before the blocks, because a change leaves a log only
// after it has reached its block (L3).
func (c *Cache) rebuild(l load, image page.Image) (err error) {
	c.stats.Add(stats.Rebuilds, 1)
	if l.kind == fromLogs {
		if l.redo, err = c.cfg.Rebuild(l.id); err != nil {
			return fmt.Errorf("rebuilding page %d: %w", l.id, err)
		}
	}
	redo := *l.redo
	blocks := slices.Compact([]volume.Block{l.place.Block, c.cfg.Slot.Volume.Geometry.Home(l.id)})
	for i, b := range blocks {
		if err = c.readBlock(l.id, b, image); err != nil && !errors.Is(err, page.ErrDamaged) {
			return err
		}
		if err == nil && i < len(blocks)-1 {
			redo.Offer(image)
		}
	}
	return redo.Replay(l.id, image, err == nil, l.floor)
}

// inheritance holds what recovery gathered of the pages that this member is about to adopt.
type inheritance struct {
	mu   sync.Mutex
	redo map[page.ID]*wal.Redo
}

// Inherit gives the cache the redo of pages that the leader will soon make it
// own, which spares it a pass over the logs for each. Pages of an earlier recovery may still be to come.
func (c *Cache) Inherit(redo map[page.ID]*wal.Redo) {
	c.inherited.mu.Lock()
	defer c.inherited.mu.Unlock()
	if c.inherited.redo == nil {
		c.inherited.redo = redo
	} else {
		maps.Copy(c.inherited.redo, redo)
	}
}

func (i *inheritance) take(id page.ID) *wal.Redo {
	i.mu.Lock()
	defer i.mu.Unlock()
	redo := i.redo[id]
	if delete(i.redo, id); len(i.redo) == 0 {
		i.redo = nil
	}
	return redo
}
