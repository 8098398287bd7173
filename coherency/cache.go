// Package coherency is a node's side of ARIES/SD and RO-ARIES: it takes locks,
// fetches pages, hands them over, and answers recalls.
//
// Each page that the node knows of has an entry, a small state machine under a
// latch. An event (a message, a step of a transaction, the end of an I/O)
// changes the entry and calls advance, which does whatever has become
// possible. Nothing under a latch blocks: messages are queued, and I/O runs in
// tasks of its own. Messages about a page are sent under its latch, so the
// leader sees that page's events in order.
//
// Mutexes are taken in this order: commit, a latch (all of them, ascending, for
// a Report), then any other.
//
// Its face is made of internal types: programs use package node.
package coherency

import (
	"context"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/internal/link"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// maxShards bounds the number of latches. Pages share one by their numbers.
const maxShards = 256

// Config connects a Cache to the rest of its member.
type Config struct {
	Link *link.Link
	Slot *volume.Slot
	Log  *wal.Log
	Pool *buffer.Pool
	// Local reports whether a page is in one of this node's regions.
	Local func(page.ID) bool
	// Rebuild gathers a page's changes from all the logs.
	Rebuild func(page.ID) (*wal.Redo, error)
	// WaitLimit bounds a transaction's wait for one lock or page.
	WaitLimit time.Duration
}

// Cache is one member's pages and locks.
type Cache struct {
	cfg    Config
	rt     sched.Runtime
	link   *link.Link
	stats  *stats.Node
	pool   *buffer.Pool
	writer *buffer.Writer
	shards []shard
	images sync.Pool // page images outside the pool's frames
	txns   sync.Pool

	ended    atomic.Pointer[error]
	leaving  atomic.Bool
	outbound atomic.Int64 // entries so marked
	tenures  atomic.Int64 // pages owned or frozen

	writeBehind *sched.Semaphore // dirty victims that may wait for their write
	pinnable    *sched.Semaphore // frames that commits may pin (L6)
	frames      atomic.Int64

	// commit makes the changes to a page reach the log in the order of their LSNs.
	commit  sync.Mutex
	scratch []byte

	waits       waits
	cleanings   cleanings
	inherited   inheritance
	invitations invitations
}

// shard is a latch and the entries under it.
type shard struct {
	sync.Mutex
	entries index
	serial  wire.Serial
	ghosts  []page.ID // oldest first

	// Kept for reuse, so that a hit allocates nothing.
	spareQueues []lock.Queue[lockNote]
	spareWork   []*work
	_           [8]byte // fills the cache line
}

// New returns an empty cache, which takes the pool over.
func New(cfg Config) *Cache {
	rt, frames, geometry := cfg.Link.Runtime, cfg.Pool.Use().Frames, cfg.Slot.Volume.Geometry
	c := &Cache{
		cfg: cfg, rt: rt, link: cfg.Link, stats: cfg.Link.Stats, pool: cfg.Pool,
		writer:      buffer.NewWriter(rt, cfg.Slot, cfg.Log, cfg.Link.Stats),
		shards:      make([]shard, min(1<<bits.Len(uint(frames/2)), maxShards)),
		writeBehind: sched.NewSemaphore(rt, min(frames/writeBehindShare, 2*geometry.Batch)),
		pinnable:    sched.NewSemaphore(rt, pinnableOf(frames)),
		scratch:     make([]byte, geometry.PageSize-page.HeaderSize),
	}
	c.frames.Store(int64(frames))
	c.images.New = func() any { return &looseImage{cfg.Slot.Volume.NewImage()} }
	c.txns.New = func() any { return &Txn{c: c, bell: sched.NewBell()} }
	c.waits.byTxn = map[lock.Txn]*waiter{}
	for i := range c.shards {
		c.shards[i].entries = newIndex()
	}
	return c
}

// RunWriter writes pages back until ctx ends or a write fails.
func (c *Cache) RunWriter(ctx context.Context) error { return c.writer.Run(ctx, (*writeSource)(c)) }

// End drops all state, and fails every present and future wait with cause.
func (c *Cache) End(cause error) {
	c.ended.Store(&cause)
	c.writeBehind.Close(cause)
	c.pinnable.Close(cause)
	for i := range c.shards {
		s := &c.shards[i]
		s.Lock()
		for e := range s.entries.all {
			// Whoever still holds the entry must not reach the frame, which is about to be unmapped.
			e.image, e.frame, e.loose = nil, nil, nil
			if e.work != nil {
				e.wakeSleepers()
			}
		}
		s.entries = newIndex()
		s.Unlock()
	}
}

func (c *Cache) err() error {
	if cause := c.ended.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (c *Cache) shardOf(id page.ID) *shard { return &c.shards[int(id)&(len(c.shards)-1)] }

// update runs one event on a page's entry.
func (c *Cache) update(id page.ID, event func(*entry)) {
	s := c.shardOf(id)
	s.Lock()
	defer s.Unlock()
	if c.err() == nil {
		e := s.entry(id)
		s.activate(e)
		event(e)
		c.advance(e)
	}
}

// Receive handles a message about a page or a lock, and reports whether m was one.
func (c *Cache) Receive(m wire.Message) bool {
	switch m := m.(type) {
	case *wire.Grant:
		c.update(m.Page, func(e *entry) { c.granted(e, m) })
	case *wire.Recall:
		c.update(m.Page, func(e *entry) { c.recall(e, m.Keep) })
	case *wire.Supply:
		c.update(m.Page, func(e *entry) { c.supplied(e, m) })
	case *wire.Ship:
		c.update(m.Page, func(e *entry) { e.ships = append(e.ships, *m) })
	case *wire.Image:
		c.receiveImage(m)
	case *wire.AskRoom:
		c.link.SendPeer(m.From, &wire.Room{From: c.link.Slot, Pages: c.pool.Room(maxRoom)})
	case *wire.Room:
		c.invitations.set(m.From, m.Pages)
	case *wire.Surrender:
		c.update(m.Page, func(e *entry) { e.askedToSurrender(m) })
	case *wire.Owned:
		c.update(m.Page, func(e *entry) { c.beginTenure(e, m) })
	case *wire.Moved:
		c.update(m.Page, func(e *entry) { c.moved(e, m.Epoch) })
	case *wire.Flush:
		c.update(m.Page, func(e *entry) { c.owe(e, m.LSN, m.Creditors) })
	case *wire.Cleaned:
		c.cleanings.settle(m.PageVersion)
	case *wire.Abort:
		c.waits.abort(m.Txn)
	case *wire.Queued:
		c.waits.blame(m.Txn, m.Holder)
	default:
		return false
	}
	return true
}
