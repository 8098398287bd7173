package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/relay"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/stats"
)

func TestTransactions(t *testing.T) {
	onOneCluster(t, map[string]func(fixture){
		"one request":          oneRequest,
		"tables":               tablesComeAndGo,
		"scans":                scansPage,
		"rollback":             rollback,
		"bad input":            badInput,
		"large":                largeTransaction,
		"conflicts":            conflictsAreRetried,
		"answer lost":          answerLost,
		"request late":         requestLate,
		"results lost":         resultsLost,
		"client vanishes":      clientVanishes,
		"deadline during wait": deadlineDuringWait,
	})
}

func oneRequest(f fixture) {
	a, b, key := f.on(0, nil), f.on(1, nil), []byte("k")
	results, err := a.Do(f.ctx, client.IfVersion(f.table, key, 0), client.Put(f.table, key, []byte("v")),
		client.Add(f.table, []byte("n"), -3), client.Add(f.table, []byte("n"), 10), client.Get(f.table, key))
	must(f, err)
	f.expect("the sum", results[3].Counter(), int64(7))
	f.expect("own write", string(results[4].Value), "v")

	results, err = b.Do(f.ctx, client.Get(f.table, key), client.Get(f.table, []byte("none")))
	must(f, err)
	f.expect("a missing row is found", results[1].Found, false)
	version := results[0].Version
	for name, condition := range map[string]client.Op{
		"version": client.IfVersion(f.table, key, version+1),
		"absence": client.IfVersion(f.table, key, 0),
		"value":   client.IfValue(f.table, key, []byte("w")),
		"empty":   client.IfValue(f.table, []byte("none"), nil),
	} {
		_, err = b.Do(f.ctx, client.Delete(f.table, key), condition)
		f.fails(name, err, client.ErrConditionFailed)
	}
	_, err = b.Do(f.ctx, client.IfVersion(f.table, key, version), client.IfValue(f.table, key, []byte("v")), client.Delete(f.table, key))
	must(f, err)
	_, err = a.Get(f.ctx, f.table, key)
	f.fails("the deleted row", err, client.ErrNotFound)
}

func tablesComeAndGo(f fixture) {
	a, b := f.on(0, nil), f.on(1, nil)
	f.put(a, "k", "v")
	f.expect("the row", f.read(a, "k"), "v") // a now knows the table
	must(f, b.Update(f.ctx, func(tx *client.Tx) error {
		_, err := tx.CreateTable(f.table)
		f.fails("creating it again", err, client.ErrExists)
		names, err := tx.Tables()
		f.expect("it is listed", slices.Contains(names, f.table), true)
		return errors.Join(err, tx.DropTable(f.table))
	}))
	f.fails("opening a dropped table", f.view(a, func(*client.Table) error { return nil }), client.ErrNoTable)
	must(f, a.Update(f.ctx, func(tx *client.Tx) error {
		f.fails("dropping it again", tx.DropTable(f.table), client.ErrNoTable)
		table, err := tx.EnsureTable(f.table)
		if err != nil {
			return err
		}
		return table.Put([]byte("new"), []byte("row"))
	}))
	f.expect("the old row and the new", f.read(b, "k")+f.read(b, "new"), "row")
}

func scansPage(f fixture) {
	c := f.on(0, nil)
	var keys []string
	for i := range 2500 {
		keys = append(keys, fmt.Sprintf("%04d", i))
	}
	scan := func(table *client.Table, r client.Range) (seen []string) {
		must(f, table.Scan(r, func(key, _ []byte) bool { seen = append(seen, string(key)); return true }))
		return seen
	}
	must(f, f.update(c, func(table *client.Table) error {
		for _, key := range keys {
			must(f, table.Put([]byte(key), nil))
		}
		f.expect("own writes under a prefix", slices.Equal(scan(table, client.Range{Prefix: []byte("12")}), keys[1200:1300]), true)
		return nil
	}))
	must(f, f.view(f.on(2, nil), func(table *client.Table) error {
		f.expect("all", slices.Equal(scan(table, client.Range{}), keys), true)
		f.expect("up to a limit", slices.Equal(scan(table, client.Range{Limit: 1001}), keys[:1001]), true)
		backwards := scan(table, client.Range{Start: []byte("0100"), End: []byte("2400"), Reverse: true})
		slices.Reverse(backwards)
		f.expect("backwards", slices.Equal(backwards, keys[100:2400]), true)
		return nil
	}))
}

func rollback(f fixture) {
	c := f.on(0, nil)
	var leaked *client.Table
	write := func(table *client.Table) {
		leaked = table
		must(f, table.Put([]byte("k"), []byte("v")))
		must(f, table.Scan(client.Range{}, func(_, _ []byte) bool { return true })) // the node now has the write
	}
	own := fmt.Errorf("some other service is %w", client.ErrUnavailable)
	f.expect("the function's error", f.update(c, func(table *client.Table) error { write(table); return own }), own)
	f.fails("using it afterwards", leaked.Put([]byte("k"), nil), client.ErrTxDone)
	func() {
		defer func() { f.expect("the panic", recover(), "at the disco") }()
		_ = f.update(c, func(table *client.Table) error { write(table); panic("at the disco") })
	}()
	f.expect("the row", f.read(f.on(1, nil), "k"), "")
}

func badInput(f fixture) {
	c, key := f.on(0, nil), []byte("k")
	f.put(c, "text", "no counter")
	megabyte := make([]byte, size.MiB)
	must(f, c.Put(f.ctx, f.table, bytes.Repeat(key, 1024), megabyte))
	big := client.Put(f.table, key, megabyte)
	bigRead := client.Get(f.table, bytes.Repeat(key, 1024))
	for name, bad := range map[string]struct {
		ops  []client.Op
		want error
	}{
		"empty key":     {[]client.Op{client.Get(f.table, nil)}, client.ErrInvalid},
		"long key":      {[]client.Op{client.Get(f.table, make([]byte, 1025))}, client.ErrTooLarge},
		"long value":    {[]client.Op{client.Put(f.table, key, append(megabyte, 0))}, client.ErrTooLarge},
		"long request":  {slices.Repeat([]client.Op{big}, 5), client.ErrTooLarge},
		"long response": {slices.Repeat([]client.Op{bigRead}, 5), client.ErrTooLarge},
		"no table":      {[]client.Op{client.Get("nowhere", key)}, client.ErrNoTable},
		"long name":     {[]client.Op{client.EnsureTable(strings.Repeat("x", 256))}, client.ErrTooLarge},
		"binary name":   {[]client.Op{client.Get("\xff", key)}, client.ErrInvalid},
		"zero op":       {[]client.Op{{}}, client.ErrInvalid},
		"no counter":    {[]client.Op{client.Add(f.table, []byte("text"), 1)}, client.ErrInvalid},
		"overflow":      {[]client.Op{client.Add(f.table, []byte("n"), math.MaxInt64), client.Add(f.table, []byte("n"), 1)}, client.ErrInvalid},
	} {
		_, err := c.Do(f.ctx, append([]client.Op{client.Put(f.table, key, key)}, bad.ops...)...)
		f.fails(name, err, bad.want)
	}
	f.fails("writing in View", f.view(c, func(table *client.Table) error { return table.Put(key, key) }), client.ErrReadOnly)
	f.expect("the row that each began by writing", f.read(c, "k"), "")

	must(f, c.Close())
	_, err := c.Get(f.ctx, f.table, key)
	f.fails("after Close", err, client.ErrClosed)
}

func largeTransaction(f fixture) {
	c, value := f.on(0, nil), bytes.Repeat([]byte("x"), 100_000)
	fill := func(rows int) error {
		return f.update(c, func(table *client.Table) error {
			for i := range rows {
				_ = table.Put(fmt.Append(nil, i), value) // ignoring an error must not commit a part
			}
			return nil
		})
	}
	f.fails("more than a log takes", fill(60), client.ErrTooLarge)
	f.expect("its first row", f.read(c, "0"), "")
	must(f, fill(15))
	f.expect("the last row of several requests", f.read(c, "14") == string(value), true)
}

func conflictsAreRetried(f fixture) {
	const workers, rounds = 6, 15
	keys := [][]byte{[]byte("a"), []byte("b")}
	var group errgroup.Group
	for i := range workers {
		c := f.on(i%3, nil)
		group.Go(func() (err error) {
			for round := 0; round < rounds && err == nil; round++ {
				err = f.update(c, func(table *client.Table) error {
					return errors.Join(add(table, keys[i%2], 1), add(table, keys[1-i%2], 1))
				})
			}
			return err
		})
	}
	must(f, group.Wait())
	f.expect("the count", counter([]byte(f.read(f.on(0, nil), "b"))), int64(workers*rounds))
}

// cutOffAdd starts an Add whose request or answer stays on a link, and cuts the client off once that has happened.
func cutOffAdd(f fixture, fault relay.Fault, happened func(*relay.Relay) bool, more ...client.Op) ([]client.Result, *relay.Relay, error) {
	c, link := f.through(0, nil, f.Addrs()[1])
	ops := append([]client.Op{client.Add(f.table, []byte("n"), 1)}, more...)
	_, err := c.Do(f.ctx, ops...)
	must(f, err)
	link.Set(fault)
	var results []client.Result
	done := background(func() (err error) { results, err = c.Do(f.ctx, ops...); return err })
	await.True(f, "the request is where it should be lost", func() bool { return len(done) > 0 || happened(link) })
	link.Set(fault | relay.CutClients)
	err = <-done
	return results, link, err
}

func (f fixture) count(c *client.Client) int64 { return counter([]byte(f.read(c, "n"))) }

func answerLost(f fixture) {
	witness := f.on(2, nil)
	results, _, err := cutOffAdd(f, relay.HoldReplies, func(*relay.Relay) bool { return f.count(witness) == 2 })
	must(f, err)
	f.expect("the result", results[0].Counter(), int64(2))
	f.expect("the count", f.count(witness), int64(2))
}

func requestLate(f fixture) {
	witness := f.on(2, nil)
	padding := client.Put(f.table, []byte("padding"), make([]byte, 500))
	results, link, err := cutOffAdd(f, relay.HoldRequests, func(link *relay.Relay) bool { return link.InFlight() > 500 }, padding)
	must(f, err)
	f.expect("the result", results[0].Counter(), int64(2))
	link.Set(relay.None)
	await.True(f, "the first request has arrived after all", func() bool { return link.InFlight() == 0 })
	f.put(f.on(0, nil), "padding", "")
	f.expect("the count", f.count(witness), int64(2))
}

func resultsLost(f fixture) {
	witness := f.on(2, nil)
	f.put(witness, "big", strings.Repeat("x", 600))
	_, _, err := cutOffAdd(f, relay.HoldReplies, func(*relay.Relay) bool { return f.count(witness) == 2 }, client.Get(f.table, []byte("big")))
	f.fails("the call", err, client.ErrResultsLost)
	f.expect("the count", f.count(witness), int64(2))
}

// holdLock keeps a row write-locked until the test ends.
func (f fixture) holdLock(c *client.Client, key string) {
	locked := make(chan struct{})
	announce := sync.OnceFunc(func() { close(locked) })
	background(func() error {
		return f.update(c, func(table *client.Table) error {
			_, _ = table.GetForUpdate([]byte(key))
			announce()
			<-f.ctx.Done()
			return f.ctx.Err()
		})
	})
	<-locked
}

func clientVanishes(f fixture) {
	for key, fault := range map[string]relay.Fault{"reset": relay.CutClients, "silence": relay.HoldRequests | relay.HoldReplies} {
		c, link := f.through(0, nil)
		f.holdLock(c, key)
		link.Set(fault)
		other := f.on(1, nil)
		await.Success(f, "the lock is free after "+key, func() error { return other.Put(f.ctx, f.table, []byte(key), nil) })
	}
}

func deadlineDuringWait(f fixture) {
	f.holdLock(f.on(0, nil), "k")
	c := f.on(1, nil)
	f.put(c, "other", "")
	ctx, cancel := context.WithTimeout(f.ctx, 100*time.Millisecond)
	defer cancel()
	_, err := c.Get(ctx, f.table, []byte("k"))
	f.fails("the read", err, context.DeadlineExceeded)
	f.put(c, "other", "the client still works")
}

func TestAffinityAndFailover(t *testing.T) {
	t.Parallel()
	f := newFixture(t, clustertest.Start(t, clustertest.Options{}))
	c := dial(t, client.Options{Addrs: f.Addrs()[:1]})
	commits := func() (counts []uint64) {
		for _, node := range f.Nodes {
			counts = append(counts, node.Stats().Snapshot().Counts[stats.Commits])
		}
		return counts
	}
	const reads = 20
	served := map[int]bool{}
	for key := range 30 {
		before := commits()
		for range reads {
			_, err := c.Do(client.WithAffinity(f.ctx, fmt.Sprint(key)), client.Get(f.table, []byte("k")))
			must(t, err)
		}
		node := -1
		for i, after := range commits() {
			if after-before[i] >= reads {
				node = i
			}
		}
		served[node] = true
	}
	if served[-1] || len(served) != 3 {
		t.Errorf("the keys were served by nodes %v; want each by one, and all nodes used", served)
	}

	// One node leaves in order and comes back, and then the only one that the client was given crashes.
	var added atomic.Int64
	var stop atomic.Bool
	var group errgroup.Group
	for worker := range 6 {
		group.Go(func() (err error) {
			for ctx := client.WithAffinity(f.ctx, fmt.Sprint(worker)); err == nil && !stop.Load(); added.Add(1) {
				if worker%2 == 0 {
					_, err = c.Do(ctx, client.Add(f.table, []byte("n"), 1))
				} else {
					err = c.Update(ctx, f.inTable(func(table *client.Table) error { return add(table, []byte("n"), 1) }))
				}
			}
			return err
		})
	}
	progress := func() {
		from := added.Load()
		await.True(t, "transactions go on", func() bool { return added.Load() > from+20 })
	}
	progress()
	must(t, f.Nodes[1].Close())
	f.Restart(1)
	f.AwaitHealthy()
	progress()
	f.Kill(0)
	progress()
	stop.Store(true)
	must(t, group.Wait())
	f.expect("the count", f.count(c), added.Load())
}

func TestFullVolume(t *testing.T) {
	t.Parallel()
	format := host.FormatOptions{Size: 24 * size.MiB}
	format.Slots, format.LogSize = 2, 4*size.MiB
	f := newFixture(t, clustertest.Start(t, clustertest.Options{Nodes: 1, Format: format}))
	c := f.on(0, &client.RowCacheOptions{})
	f.read(c, "makes the table a cached one")
	var small []client.Op
	for i := range 3000 {
		small = append(small, client.Put(f.table, fmt.Append(nil, "small", i), nil))
	}
	_, err := c.Do(f.ctx, small...)
	must(t, err)
	rows := 0
	for length := 500_000; length > 100; length /= 4 {
		for err = nil; err == nil; rows++ {
			err = c.Put(f.ctx, f.table, fmt.Append(nil, rows), make([]byte, length))
		}
		f.fails("the put that did not fit", err, client.ErrVolumeFull)
		f.expect("its row", f.read(c, fmt.Sprint(rows-1)), "")
	}

	// These changes do not fit in the change log, so it forgets them.
	f.read(c, "small7")
	newcomer := f.on(0, nil)
	for i := range small {
		small[i] = client.Delete(f.table, fmt.Append(nil, "small", i))
	}
	_, err = newcomer.Do(f.ctx, small...)
	must(t, err)
	await.True(t, "the cache has heard", func() bool {
		_, err := c.GetCached(f.ctx, f.table, []byte("small7"), time.Hour)
		return errors.Is(err, client.ErrNotFound)
	})
	must(t, newcomer.Delete(f.ctx, f.table, []byte("0")))
	must(t, newcomer.Put(f.ctx, f.table, []byte("again"), make([]byte, 100_000)))
}

func TestDialSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	for _, addrs := range [][]string{nil, {"localhost"}, {"http://localhost:7400"}, {"localhost:http"}} {
		if _, err := client.Dial(ctx, client.Options{Addrs: addrs}); !errors.Is(err, client.ErrInvalid) {
			t.Errorf("%q: %v", addrs, err)
		}
	}
	addr := clustertest.FreeAddr(t)
	_, err := client.Dial(ctx, client.Options{Addrs: []string{addr}})
	if !errors.Is(err, client.ErrUnavailable) || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with nobody at %s: %v", addr, err)
	}
}
