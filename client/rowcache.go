package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/client/internal/rowcache"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	defaultCacheSize = 64 << 20
	minCacheSize     = 4 << 10
	maxCacheSize     = 1 << 40
	defaultInterval  = 100 * time.Millisecond
	minInterval      = time.Millisecond
	// watchTimeout bounds the wait for a table to become cacheable, which needs
	// its open transactions to end. After a failure, watchPause passes before the next try.
	watchTimeout = time.Second
	watchPause   = 10 * time.Second
)

// RowCache configures a cache of rows. Update and View then use it and stay
// strictly serializable, and GetCached reads it without a message. The zero
// value is a good start.
type RowCache struct {
	// Size is the most bytes that the cache takes. The default is 64 MiB.
	Size int64
	// Tables limits caching to these tables. Every write to a table that has
	// been cached costs a little more, from any client.
	Tables []string
	// SharedFile puts the cache in a file, best under /dev/shm, which processes
	// of one user can share. It needs a Size of 1 MiB or more, and rules out O2PL.
	SharedFile string
	// Interval is the time between invalidation reports. The default is 100 ms.
	Interval     time.Duration
	Protocol     Protocol
	Revalidation Revalidation
}

// Protocol is how a transaction makes sure of the cached rows that it reads.
// Transactions of all protocols, and uncached ones, can be mixed.
type Protocol uint8

const (
	// DeferredLocking uses cached rows at once, and asks for their locks with the
	// next miss or the commit.
	DeferredLocking Protocol = iota
	// C2PL asks for a lock before every access. The cache only saves fetching values.
	C2PL
	// AOCC takes no lock until the commit, which checks all that was read.
	AOCC
	// O2PL has writers recall cached rows before they commit, so a transaction
	// that only reads cached rows sends nothing. It ignores affinity keys.
	O2PL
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

// cache is a client's row cache with all that keeps it coherent.
type cache struct {
	RowCache
	client *Client
	rows   *rowcache.Cache
	hold   *hold // under O2PL
	stop   context.CancelFunc
	tasks  sync.WaitGroup

	reporter *rpc.Node // gave the last report; only the reporting goroutine uses it

	hits, misses, aborts, invalidations, revalidations, revalidationBytes, messages atomic.Uint64

	mu          sync.Mutex
	watchFailed time.Time
}

func (o RowCache) check() error {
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

func openCache(ctx context.Context, client *Client, o RowCache) (_ *cache, err error) {
	o.Size, o.Interval, o.Tables = cmp.Or(o.Size, defaultCacheSize), cmp.Or(o.Interval, defaultInterval), slices.Clone(o.Tables)
	if err := o.check(); err != nil {
		return nil, err
	}
	c := &cache{RowCache: o, client: client}
	if o.SharedFile != "" {
		c.rows, err = rowcache.OpenShared(ctx, o.SharedFile, o.Size, client.pool.Cluster())
	} else {
		c.rows, err = rowcache.NewPrivate(o.Size)
	}
	if err != nil {
		return nil, err
	}
	if err := c.refresh(rpc.WithoutAffinity(ctx)); err != nil {
		c.rows.Close()
		return nil, err
	}
	ctx, c.stop = context.WithCancel(context.Background())
	c.tasks.Go(func() { c.followReports(ctx) })
	if o.Protocol == O2PL {
		c.hold = &hold{cache: c, readers: map[*reader]struct{}{}}
		c.tasks.Go(func() { c.hold.keep(ctx) })
	}
	return c, nil
}

func (c *cache) close() {
	c.stop()
	c.tasks.Wait()
	c.rows.Close()
}

// covers reports whether there is a cache, and it takes the table's rows.
func (c *cache) covers(table string) bool {
	return c != nil && (len(c.Tables) == 0 || slices.Contains(c.Tables, table))
}

func (c *cache) countMessages(n uint64) {
	if c != nil {
		c.messages.Add(n)
	}
}

func (c *cache) invalidate(changes []rowid.Change) {
	dropped, _ := c.rows.Invalidate(changes)
	c.invalidations.Add(uint64(dropped))
}

// forgetWrites drops what ops may have changed, so that the client sees its own writes.
func (c *cache) forgetWrites(ops []*tarnpb.Op) {
	var changes []rowid.Change
	for _, op := range ops {
		if c.covers(op.Table) && rpc.HasKey(op) && rpc.Writes(op) {
			changes = append(changes, rowid.Change{Row: rowid.Of(op.Table, op.Key), Outdated: rowid.AnyVersion})
		}
	}
	c.rows.InvalidateOwn(changes)
}

// watch makes a table cacheable, and reports whether it did. If not, its rows just stay uncached.
func (c *cache) watch(ctx context.Context, table string) bool {
	c.mu.Lock()
	paused := time.Since(c.watchFailed) < watchPause
	c.mu.Unlock()
	if paused {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, watchTimeout)
	defer cancel()
	err := c.client.pool.Call(ctx, func(node *rpc.Node) error {
		_, err := tarnpb.NewCachingClient(node.Conn).Watch(ctx, &tarnpb.WatchRequest{Table: table})
		return err
	})
	if err != nil {
		c.mu.Lock()
		c.watchFailed = time.Now()
		c.mu.Unlock()
	}
	return err == nil
}

func copyOf(op *tarnpb.Op, result *tarnpb.Result) rowcache.Row {
	return rowcache.Row{Table: op.Table, Key: op.Key, Value: result.Value, Version: result.Version}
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

var clock sched.System
