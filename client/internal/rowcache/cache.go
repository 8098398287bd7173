// Package rowcache stores copies of rows, in a process's heap or in memory that
// the processes of a host share.
//
// It keeps one invariant: every copy shows all the changes before the cache's
// cursor, and all that were passed to Invalidate. A fetch that a change has
// overtaken must therefore not be stored. So a fetch takes a ticket before it is
// sent, and Fill compares its version with the changes made known since.
package rowcache

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/sched"
)

const (
	// recentChanges is how many changes may overtake a fetch before it is refused unseen.
	recentChanges = 4096
	// lockPatience is how long a writer waits for another process, which may be stopped.
	lockPatience = 50 * time.Millisecond
)

// Row is a copy. Version 0 says that the row does not exist.
type Row struct {
	Table      string
	Key, Value []byte
	Version    uint64
	Hold       uint64 // the hold under which it will be recalled, if any

	aging bool // the shelf is about to lose it, unless it is put again
}

// shelf is where the copies lie, at most one for each ID. All but get and close
// need the shelf locked.
type shelf interface {
	get(id rowid.ID) (Row, bool) // the value is the caller's
	version(id rowid.ID) (uint64, bool)
	put(id rowid.ID, row Row)
	remove(id rowid.ID)
	ids() []rowid.ID
	clear()
	lock(patience time.Duration) bool // against other processes
	unlock()
	close()
}

// ledger says how current a shelf is. It may lie in shared memory, so it has no
// pointers, and is sound after every single store.
type ledger struct {
	asOf     atomic.Int64 // the cursor is beyond all commits finished by then; 0 without a cursor
	sequence atomic.Uint64
	recent   [recentChanges]rowid.Change // change n lies at n%recentChanges
	cursor   [rowid.Slots * rowid.Lanes]atomic.Uint64
}

// Cache is safe for concurrent use.
type Cache struct {
	ledger   *ledger
	distrust atomic.Int64 // when this process last failed to invalidate its own write

	writing sync.Mutex
	reading sync.RWMutex // held exclusively, after writing, to clear or close the shelf
	shelf   shelf        // nil once closed
}

// Ticket marks the moment before a fetch.
type Ticket uint64

var clock sched.System

// Close releases the memory. The cache then holds nothing.
func (c *Cache) Close() {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.reading.Lock()
	defer c.reading.Unlock()
	if c.shelf != nil {
		c.shelf.close()
		c.shelf, c.ledger = nil, new(ledger)
	}
}

// Get returns a copy, however old.
func (c *Cache) Get(table string, key []byte) (Row, bool) {
	c.reading.RLock()
	defer c.reading.RUnlock()
	return c.get(table, key)
}

// GetFresh returns a copy that misses no commit older than maxAge.
func (c *Cache) GetFresh(table string, key []byte, maxAge time.Duration) (Row, bool) {
	c.reading.RLock()
	defer c.reading.RUnlock()
	// The time is read first: it is stored only after its changes have been applied.
	if asOf := c.ledger.asOf.Load(); asOf <= c.distrust.Load() || clock.Now()-sched.Time(asOf) > maxAge {
		return Row{}, false
	}
	return c.get(table, key)
}

func (c *Cache) get(table string, key []byte) (Row, bool) {
	if c.shelf == nil || len(key) == 0 {
		return Row{}, false
	}
	row, ok := c.shelf.get(rowid.Of(table, key))
	if !ok || row.Table != table || !bytes.Equal(row.Key, key) {
		return Row{}, false
	}
	if row.aging {
		c.renew(rowid.Of(table, key))
	}
	return row, true
}

// renew keeps a row that is in use from being lost to age, if that means no waiting.
func (c *Cache) renew(id rowid.ID) {
	if !c.writing.TryLock() {
		return
	}
	defer c.writing.Unlock()
	if c.shelf.lock(0) {
		defer c.shelf.unlock()
		if row, ok := c.shelf.get(id); ok {
			c.shelf.put(id, row)
		}
	}
}

// Ticket is for the fetch that the caller is about to send.
func (c *Cache) Ticket() Ticket {
	c.reading.RLock()
	defer c.reading.RUnlock()
	return Ticket(c.ledger.sequence.Load())
}

// Position returns the cursor and its age. Before the first Advance there is none.
func (c *Cache) Position() (cursor rowid.Cursor, age time.Duration, known bool) {
	c.reading.RLock()
	defer c.reading.RUnlock()
	asOf := sched.Time(c.ledger.asOf.Load())
	for lane := range c.ledger.cursor {
		if count := c.ledger.cursor[lane].Load(); count > 0 {
			cursor = append(cursor, make(rowid.Cursor, lane+1-len(cursor))...)
			cursor[lane] = count
		}
	}
	return cursor, clock.Now() - asOf, asOf != 0
}

// write runs f with the shelf locked, and reports whether it could.
func (c *Cache) write(f func()) bool {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.shelf == nil || !c.shelf.lock(lockPatience) {
		return false
	}
	defer c.shelf.unlock()
	f()
	return true
}

// Fill stores what a fetch found, unless it is out of date. It copies the rows.
func (c *Cache) Fill(ticket Ticket, rows ...Row) {
	if len(rows) == 0 {
		return
	}
	c.write(func() {
		for _, row := range rows {
			id := rowid.Of(row.Table, row.Key)
			outdated, overtaken := c.ledger.since(ticket, id)
			if overtaken && row.Version <= outdated {
				continue
			}
			// A missing row has no version to compare.
			if stored, ok := c.shelf.version(id); ok && row.Version != 0 && row.Version < stored {
				continue
			}
			if overtaken { // perhaps by a recall
				row.Hold = 0
			}
			c.shelf.put(id, row)
		}
	})
}

// since returns the highest version of a row that has been outdated since a ticket, if any has.
func (l *ledger) since(ticket Ticket, id rowid.ID) (outdated uint64, overtaken bool) {
	end := l.sequence.Load()
	if end-uint64(ticket) >= recentChanges {
		return rowid.AnyVersion, true
	}
	for n := uint64(ticket); n < end; n++ {
		if change := &l.recent[n%recentChanges]; change.Row == id {
			outdated, overtaken = max(outdated, change.Outdated), true
		}
	}
	return outdated, overtaken
}

// refuseFetches makes every ticket so far worthless.
func (l *ledger) refuseFetches() { l.sequence.Add(recentChanges) }

// Invalidate drops the copies that changes outdate, and returns how many. It
// fails only while another process keeps a shared cache locked.
func (c *Cache) Invalidate(changes []rowid.Change) (dropped int, ok bool) {
	ok = len(changes) == 0 || c.write(func() { dropped = c.invalidate(changes) })
	return dropped, ok
}

// InvalidateOwn is Invalidate for this process's own commit. If that fails,
// GetFresh waits for a cursor that is beyond the commit.
func (c *Cache) InvalidateOwn(changes []rowid.Change) {
	if _, ok := c.Invalidate(changes); !ok {
		raise(&c.distrust, int64(clock.Now()))
	}
}

// Recall drops rows that are about to change. A fetch that is under way may still
// store its row, but under no hold.
func (c *Cache) Recall(rows []rowid.ID) (dropped int) {
	c.write(func() {
		for _, id := range rows {
			version, _ := c.shelf.version(id)
			dropped += c.invalidate([]rowid.Change{{Row: id, Outdated: version}})
		}
	})
	return dropped
}

func (c *Cache) invalidate(changes []rowid.Change) (dropped int) {
	if slices.ContainsFunc(changes, func(change rowid.Change) bool { return change.Row == rowid.All }) {
		c.ledger.refuseFetches()
		dropped = len(c.shelf.ids())
		c.reading.Lock()
		defer c.reading.Unlock()
		c.shelf.clear()
		return dropped
	}
	for _, change := range changes {
		c.ledger.recent[c.ledger.sequence.Load()%recentChanges] = change
		c.ledger.sequence.Add(1)
		if version, ok := c.shelf.version(change.Row); ok && version <= change.Outdated {
			c.shelf.remove(change.Row)
			dropped++
		}
	}
	return dropped
}

// Advance is Invalidate for all the changes from an earlier Position up to a
// cursor, which was the end of the log at asOf.
func (c *Cache) Advance(changes []rowid.Change, to rowid.Cursor, asOf sched.Time) (dropped int) {
	c.write(func() {
		dropped = c.invalidate(changes)
		for lane := range min(len(to), len(c.ledger.cursor)) {
			if count := &c.ledger.cursor[lane]; count.Load() < to[lane] {
				count.Store(to[lane])
			}
		}
		raise(&c.ledger.asOf, int64(asOf))
	})
	return dropped
}

// Survey lists the copies to be revalidated. Any that joins them was fetched after this call.
func (c *Cache) Survey() (ids []rowid.ID, ok bool) {
	ok = c.write(func() {
		c.ledger.refuseFetches()
		ids = c.shelf.ids()
	})
	return ids, ok
}

// raise makes value at least to.
func raise(value *atomic.Int64, to int64) {
	for old := value.Load(); old < to && !value.CompareAndSwap(old, to); old = value.Load() {
	}
}
