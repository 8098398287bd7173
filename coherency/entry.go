package coherency

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// maxSpares bounds each of a shard's lists of things kept for reuse.
const maxSpares = 16

// maxSpareQueue bounds the locks that a queue kept for reuse has room for.
const maxSpareQueue = 64

type tenure uint8

const (
	notOwned tenure = iota
	owned
	frozen // yielded: neither changed nor written until Raft decides (C4)
)

// entry is what the member knows of one page. The fields of a hit come first.
type entry struct {
	id    page.ID
	next  *entry     // in the index
	image page.Image // in frame, in loose, or nil
	frame *buffer.Frame
	lsn   page.LSN   // of image
	floor page.LSN   // the oldest version that a lock holder may use
	token wire.Token // if set, no copy counts until one is known to be as new as the disk's (C8)

	lease    lock.Mode
	tenure   tenure
	dirty    bool        // as owner, it answers for changes that the disk lacks
	marked   bool        // the policy counts it as dirty
	listed   bool        // the leader may have it on the copy list
	ghost    bool        // it is in its shard's list of ghosts
	streamed bool        // its last access is unlikely to be repeated, so it leaves no ghost
	passed   bool        // its last copy went to a peer, and none has come since
	outbound bool        // it is frozen for a peer, and may wait for Raft outside its frame
	arrival  wire.Source // how image came, until an access has counted that
	journey  replacement.Transfer

	locks lock.Queue[lockNote]
	first [1]lock.Request[lockNote] // holds locks while there is one at most
	*work                           // nil while nothing is under way

	// loose holds the page on its way into a frame, and a dirty victim on its
	// way to the disk. Because of it, no step of the protocol waits for a frame.
	loose       *looseImage
	lastCopy    bool       // loose is a victim, to be passed to a peer when it goes
	settled     wire.Token // the last token that a copy has answered
	place       wire.Place
	epoch       wire.Epoch
	leaseSerial wire.Serial
	logged      volume.Position // the log must be durable up to here before image leaves (L1)
}

type looseImage struct{ page.Image }

// work is the part of an entry that only a page in motion needs.
type work struct {
	users    int // tasks that hold the entry while its latch is free
	sleepers []sched.Bell

	// Getting the page.
	asked      sched.Time // when it was last promised or asked for
	timeouts   int
	mismatches int
	loading    bool
	arrivals   int         // copies installed, for those who wait to tell that one came
	cameFrom   wire.Source // the last of them
	tending    bool        // a task fetches it for others' sake
	housing    bool
	damaged    bool // its block failed the checksum, and is to be rewritten
	unlisted   bool // it answered Miss, so the leader must hear when it has a copy
	failure    error
	redo       *wal.Redo

	// Owning it.
	wanted, claimed bool
	pins            int // commits that need this tenure to last
	awaitingPins    int // commits that get a pin on the next
	tenures         int
	surrender       *wire.Surrender
	shed            bool // to be written and given up
	ships           []wire.Ship

	// Writing it.
	writing   bool
	behind    bool // an evicted page that holds a unit of writeBehind
	creditors wire.SlotSet
	owed      page.LSN
}

func (w *work) idle() bool {
	return w.users == 0 && !w.wanted && !w.claimed && w.surrender == nil && !w.shed && len(w.ships) == 0 &&
		!w.writing && !w.behind && w.creditors == 0 && w.redo == nil
}

// current reports whether the copy is new enough for every lock granted so far.
func (e *entry) current() bool { return e.has(e.floor) }

func (e *entry) has(lsn page.LSN) bool { return e.image != nil && e.token == 0 && e.lsn >= lsn }

// needed reports whether the copy must stay in memory.
func (e *entry) needed() bool {
	return e.tenure == frozen && e.dirty || e.inUse()
}

// pinned reports whether the copy must stay in its frame.
func (e *entry) pinned() bool { return e.needed() && !e.outbound || e.inUse() }

func (e *entry) inUse() bool { return e.work != nil && (e.users > 0 || e.claimed || len(e.ships) > 0) }

func (s *shard) entry(id page.ID) *entry {
	e := s.entries.find(id)
	if e == nil {
		e = &entry{id: id}
		s.entries.add(e)
	}
	return e
}

func (s *shard) activate(e *entry) {
	if e.work != nil {
		return
	}
	if n := len(s.spareWork); n > 0 {
		e.work, s.spareWork = s.spareWork[n-1], s.spareWork[:n-1]
	} else {
		e.work = new(work)
	}
}

func (s *shard) deactivate(e *entry) {
	if len(s.spareWork) < maxSpares {
		*e.work = work{sleepers: e.sleepers[:0], ships: e.ships[:0]}
		s.spareWork = append(s.spareWork, e.work)
	}
	e.work = nil
}

// hold keeps an entry, its work and its frame in place while the latch is free. Release undoes it.
func (c *Cache) hold(e *entry) {
	c.shardOf(e.id).activate(e)
	if e.users++; e.frame != nil {
		e.frame.SetPinned(true)
	}
}

func (c *Cache) release(e *entry) {
	e.users--
	c.advance(e)
}

// advance does whatever the entry's state now allows. Afterwards the entry may be inactive, or gone.
func (c *Cache) advance(e *entry) {
	if c.err() != nil {
		return
	}
	c.serveShips(e)
	c.writeBack(e)
	c.handOver(e)
	c.claim(e)
	c.tend(e)
	e.wakeSleepers()
	c.retire(e)
}

func (w *work) wakeSleepers() {
	for _, bell := range w.sleepers {
		bell.Ring()
	}
	w.sleepers = w.sleepers[:0]
}

// sleep frees the latch until something happens to a held entry, or for at most limit.
func (c *Cache) sleep(ctx context.Context, e *entry, bell sched.Bell, limit time.Duration) error {
	if err := c.err(); err != nil {
		return err
	}
	s := c.shardOf(e.id)
	e.sleepers = append(e.sleepers, bell)
	s.Unlock()
	err := c.rt.Wait(ctx, bell, limit)
	s.Lock()
	e.sleepers = slices.DeleteFunc(e.sleepers, func(b sched.Bell) bool { return b == bell })
	if err != nil && !errors.Is(err, sched.ErrTimeout) {
		return err
	}
	return c.err()
}

func (c *Cache) want(e *entry) wire.Want {
	return wire.Want{Have: e.lsn, Cached: e.image != nil, Local: c.cfg.Local(e.id)}
}

// mark tells the policy whether the page counts as dirty.
func (c *Cache) mark(e *entry, dirty bool) {
	if e.frame != nil && e.marked != dirty {
		e.marked = dirty
		c.pool.SetDirty(e.frame, dirty)
	}
}
