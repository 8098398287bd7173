package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tarn-db/tarn/client/internal/rowcache"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	defaultCacheSize = 64 << 20
	minCacheSize     = 4 << 10
	maxCacheSize     = 1 << 40
	defaultInterval  = 100 * time.Millisecond
	minInterval      = time.Millisecond
)

// RowCacheOptions configure a cache of rows. Update and View then use it and stay
// strictly serializable, and GetCached reads it without a message. The zero
// value is a good start.
type RowCacheOptions struct {
	// Size is the most bytes that the cache takes. The default is 64 MiB.
	Size int64
	// Tables limits caching to these tables. Every write to a table that has
	// been cached costs a little more, from any client.
	Tables []string
	// SharedFile puts the cache in a file, best under /dev/shm, which processes
	// of one user can share. It needs a Size of 1 MiB or more, and rules out O2PL.
	SharedFile string
	// Interval is the time between invalidation reports. The default is 100 ms.
	Interval time.Duration
	// Protocol is how transactions check cached rows. The default is DeferredLocking.
	Protocol Protocol
	// Revalidation is what to do after missing reports. The default picks by itself.
	Revalidation Revalidation
}

// Protocol is how a transaction makes sure of the cached rows that it reads.
// Transactions of all protocols, and uncached ones, can be mixed.
type Protocol uint8

const (
	// DeferredLocking uses cached rows at once, and asks for their locks with the
	// next miss or the commit.
	DeferredLocking Protocol = iota
	// C2PL (caching two-phase locking) asks for a lock before every access. The
	// cache only saves fetching values.
	C2PL
	// AOCC (adaptive optimistic concurrency control) takes no lock until the
	// commit, which checks all that was read.
	AOCC
	// O2PL (optimistic two-phase locking) has writers recall cached rows before
	// they commit, so a transaction that only reads cached rows sends nothing.
	// It ignores affinity keys.
	O2PL
)

// Revalidation is how a row cache finds out what is still good after it has
// missed reports, or has moved to another node. The schemes are from Lim and
// Kang. A group is the rows whose keys differ only in their last byte.
type Revalidation uint8

const (
	// AutoRevalidation picks what should take the fewest bytes.
	AutoRevalidation Revalidation = iota
	// SCC asks about every cached row.
	SCC
	// SGC asks about groups, and drops the changed ones whole.
	SGC
	// OnePCV asks for the changed rows in its groups.
	OnePCV
	// TwoPCV asks about groups, and then about its rows in the changed ones.
	TwoPCV
	// BCV is OnePCV by turns: a client hears the answers to those ahead of it,
	// and asks only about the groups that are left.
	BCV
)

// RowCacheStats counts what a row cache has done in this client.
type RowCacheStats struct {
	Hits, Misses      uint64
	Aborts            uint64 // transactions run again, after a stale row or a deadlock
	Invalidations     uint64 // rows dropped because they may have changed
	Revalidations     uint64
	RevalidationBytes uint64 // sent and received
	Messages          uint64 // sent and received, for transactions, reports and recalls
	// Age is how far behind the cluster the cache may be.
	Age time.Duration
}

func (o RowCacheOptions) withDefaults() RowCacheOptions {
	o.Size = cmp.Or(o.Size, defaultCacheSize)
	o.Interval = cmp.Or(o.Interval, defaultInterval)
	o.Tables = slices.Clone(o.Tables)
	return o
}

func (o RowCacheOptions) check() error {
	var problem string
	switch {
	case o.Size < minCacheSize || o.Size > maxCacheSize:
		problem = "Size must be from 4 KiB to 1 TiB"
	case o.SharedFile != "" && o.Size < rowcache.MinShared:
		problem = "a SharedFile needs a Size of 1 MiB or more"
	case o.SharedFile != "" && o.Protocol == O2PL:
		problem = "O2PL recalls rows from one client, so it cannot use a SharedFile"
	case o.Interval < minInterval:
		problem = "Interval must be 1 ms or more"
	case o.Protocol > O2PL || o.Revalidation > BCV:
		problem = "unknown Protocol or Revalidation"
	default:
		return nil
	}
	return fmt.Errorf("%w: RowCache: %s", errs.ErrInvalid, problem)
}

// GetCached is Get for callers that can bear a slightly old value. It shows
// every commit that finished more than maxAge ago, and all of this client's own.
// It sends no message if the row cache has the row and has had a report within
// maxAge, so maxAge should be at least twice the cache's Interval.
func (c *Client) GetCached(ctx context.Context, table string, key []byte, maxAge time.Duration) ([]byte, error) {
	if !c.cache.covers(table) {
		return c.Get(ctx, table, key)
	}
	if row, ok := c.cache.rows.GetFresh(table, key, maxAge); ok {
		c.cache.hits.Add(1)
		return valueOf(row.Version != 0, row.Value)
	}
	c.cache.misses.Add(1)
	op := newOp(tarnpb.Op_GET, table, key, nil)
	// The first read of a table finds it unwatched, and is made again once it is watched.
	for watched := false; ; watched = true {
		ticket := c.cache.rows.Ticket()
		response, err := c.execute(ctx, []*tarnpb.Op{op}, true)
		if err != nil {
			return nil, err
		}
		result := response.Results[0]
		if result.Cacheable {
			c.cache.rows.Fill(ticket, copyOf(op, result))
		}
		if result.Cacheable || watched || !c.cache.watch(ctx, table) {
			return valueOf(result.Found, result.Value)
		}
	}
}

// RowCacheStats returns the row cache's counters, which are zero if there is none.
func (c *Client) RowCacheStats() RowCacheStats {
	if c.cache == nil {
		return RowCacheStats{}
	}
	_, age, _ := c.cache.rows.Position()
	return RowCacheStats{
		Hits: c.cache.hits.Load(), Misses: c.cache.misses.Load(), Aborts: c.cache.aborts.Load(),
		Invalidations: c.cache.invalidations.Load(), Revalidations: c.cache.revalidations.Load(),
		RevalidationBytes: c.cache.revalidationBytes.Load(), Messages: c.cache.messages.Load(), Age: age,
	}
}
