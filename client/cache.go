package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/client/internal/rowcache"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	// watchTimeout bounds the wait for a table to become cacheable, which needs
	// its open transactions to end.
	watchTimeout = time.Second
	// watchPause spares the calls that follow a failed wait from waiting too.
	watchPause = 10 * time.Second
)

var clock sched.System

// cache is a client's row cache with all that keeps it coherent: reports
// (reports.go), revalidation after missing them (revalidate.go), and under O2PL
// a hold (hold.go). Transactions use it through a cachedTx. Its methods covers
// and countMessages accept a nil cache.
type cache struct {
	options RowCacheOptions
	client  *Client
	rows    *rowcache.Cache
	hold    *hold // under O2PL
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	reporter *rpc.Node // gave the last report; only the reporting goroutine uses it

	hits, misses, aborts, invalidations, revalidations, revalidationBytes, messages atomic.Uint64

	mu          sync.Mutex
	watchFailed time.Time
}

func openCache(ctx context.Context, client *Client, o RowCacheOptions) (_ *cache, err error) {
	o = o.withDefaults()
	if err := o.check(); err != nil {
		return nil, err
	}
	c := &cache{options: o, client: client}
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
	return c != nil && (len(c.options.Tables) == 0 || slices.Contains(c.options.Tables, table))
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

// learn follows a transaction, whose own locks would have been in the way of watch.
func (c *cache) learn(ctx context.Context, h *history) {
	c.aborts.Add(uint64(h.aborts))
	slices.Sort(h.unwatched)
	for _, table := range slices.Compact(h.unwatched) {
		c.watch(ctx, table)
	}
}

// watch makes a table cacheable, and reports whether it did. If not, its rows just stay uncached.
func (c *cache) watch(ctx context.Context, table string) bool {
	if c.watchIsPaused() || ctx.Err() != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, watchTimeout)
	defer cancel()
	err := c.client.pool.Call(ctx, func(node *rpc.Node) error {
		_, err := tarnpb.NewCachingClient(node.Conn).Watch(ctx, &tarnpb.WatchRequest{Table: table})
		return err
	})
	if err != nil && !errors.Is(err, ErrNoTable) { // a missing table is no sign of a wait
		c.mu.Lock()
		c.watchFailed = time.Now()
		c.mu.Unlock()
	}
	return err == nil
}

func (c *cache) watchIsPaused() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.watchFailed) < watchPause
}

// copyOf returns the row that a read brought.
func copyOf(op *tarnpb.Op, result *tarnpb.Result) rowcache.Row {
	return rowcache.Row{Table: op.Table, Key: op.Key, Value: result.Value, Version: result.Version}
}
