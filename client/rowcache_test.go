package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/client/metrics"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/relay"
)

const (
	often = 10 * time.Millisecond
	never = time.Hour
)

var protocols = map[string]client.Protocol{"DL": client.DeferredLocking, "C2PL": client.C2PL, "AOCC": client.AOCC, "O2PL": client.O2PL}

func TestRowCache(t *testing.T) {
	onOneCluster(t, map[string]func(fixture){
		"own writes":        ownWrites,
		"reports":           reportsReachOtherNodes,
		"reports stop":      reportsStop,
		"shared":            sharedBetweenClients,
		"stale row":         staleRowComesFresh,
		"stale verdict":     staleVerdictIsChecked,
		"messages":          messagesOfEachProtocol,
		"mixed protocols":   mixedProtocols,
		"listed tables":     onlyListedTables,
		"failed first read": failedFirstRead,
		"options":           badCacheOptions,
	})
}

// cached is a plain read that accepts any age. A missing row reads as "".
func (f fixture) cached(c *client.Client, key string) string {
	f.Helper()
	value, err := c.GetCached(f.ctx, f.table, []byte(key), never)
	if !errors.Is(err, client.ErrNotFound) {
		must(f, err)
	}
	return string(value)
}

// hits returns how many cache hits do has.
func hits(c *client.Client, do func()) int {
	before := c.RowCacheStats().Hits
	do()
	return int(c.RowCacheStats().Hits - before)
}

// warm reads a row until the cache has it.
func (f fixture) warm(c *client.Client, key string) {
	f.Helper()
	await.True(f, "the row is cached", func() bool { return hits(c, func() { f.cached(c, key) }) == 1 })
}

// awaitReport waits until the cache has heard of every commit so far.
func (f fixture) awaitReport(c *client.Client) {
	f.Helper()
	began := time.Now()
	await.True(f, "a report has come", func() bool {
		waited := time.Since(began)
		return c.RowCacheStats().Age+time.Millisecond < waited
	})
}

func ownWrites(f fixture) {
	c := f.on(0, &client.RowCacheOptions{Interval: never})
	f.warm(c, "k")
	f.put(c, "k", "put")
	f.expect("after Put", f.cached(c, "k"), "put")
	must(f, f.update(c, func(table *client.Table) error { return table.Put([]byte("k"), []byte("updated")) }))
	f.expect("hits after Update", hits(c, func() { f.expect("after Update", f.cached(c, "k"), "updated") }), 1)
	must(f, f.update(c, func(table *client.Table) error { return table.Delete([]byte("k")) }))
	f.expect("after Delete", f.cached(c, "k"), "")

	value, err := c.GetCached(f.ctx, f.table, []byte("k"), 0)
	f.expect("with no staleness allowed", fmt.Sprint(len(value), err), fmt.Sprint(0, client.ErrNotFound))
	problems, err := testutil.CollectAndLint(metrics.NewCollector(c))
	f.expect("problems with the metrics", fmt.Sprint(problems, err), "[] <nil>")
	f.expect("series", testutil.CollectAndCount(metrics.NewCollector(c)), 8)
}

func reportsReachOtherNodes(f fixture) {
	c := f.on(0, &client.RowCacheOptions{Interval: often})
	for round := range 6 {
		f.warm(c, "k")
		f.warm(c, "untouched")
		f.put(f.on(round%3, nil), "k", fmt.Sprint(round))
		f.awaitReport(c)
		f.expect("the row", f.cached(c, "k"), fmt.Sprint(round))
	}
	f.expect("hits on the other row", hits(c, func() { f.cached(c, "untouched") }), 1)
}

func reportsStop(f fixture) {
	const bound = 50 * time.Millisecond
	c, link := f.through(0, &client.RowCacheOptions{Interval: often})
	f.warm(c, "k")
	link.Set(relay.HoldRequests | relay.HoldReplies)
	f.put(f.on(1, nil), "k", "new")
	time.Sleep(bound)
	ctx, cancel := context.WithTimeout(f.ctx, bound)
	defer cancel()
	_, err := c.GetCached(ctx, f.table, []byte("k"), bound)
	f.fails("reading while cut off", err, context.DeadlineExceeded)
	f.expect("the old row, for those who ask for it", f.cached(c, "k"), "")
}

func sharedBetweenClients(f fixture) {
	options := &client.RowCacheOptions{SharedFile: filepath.Join(f.TempDir(), "cache"), Size: 1 << 20, Interval: often}
	first, second := f.on(0, options), f.on(1, options)
	f.put(first, "k", "v")
	f.warm(first, "k")
	f.expect("the other's hits", hits(second, func() { f.expect("its row", f.cached(second, "k"), "v") }), 1)
	f.put(second, "k", "w")
	f.expect("after its own write", f.cached(second, "k"), "w")
	f.awaitReport(first)
	f.expect("after the other's write", f.cached(first, "k"), "w")
	f.warm(first, "kept")

	must(f, errors.Join(first.Close(), second.Close()))
	f.put(f.on(2, nil), "k", "while nobody was there")
	third := f.on(2, options)
	f.expect("a later client's hits", hits(third, func() {
		f.cached(third, "kept")
		f.expect("its row", f.cached(third, "k"), "while nobody was there")
	}), 1)
}

func staleRowComesFresh(f fixture) {
	for name, protocol := range protocols {
		c := f.on(0, &client.RowCacheOptions{Interval: never, Protocol: protocol})
		f.put(c, name, "old")
		f.warm(c, name)
		f.put(f.on(1, nil), name, "new")
		before := c.RowCacheStats()
		f.expect(name, f.read(c, name), "new")
		if after := c.RowCacheStats(); protocol != client.C2PL && (after.Aborts != 1 || after.Misses != before.Misses) {
			f.Errorf("%s: %d aborts and %d misses; want one abort that brings the row", name, after.Aborts, after.Misses-before.Misses)
		}
	}
}

func staleVerdictIsChecked(f fixture) {
	c := f.on(0, &client.RowCacheOptions{Interval: never})
	f.warm(c, "k")
	f.put(f.on(1, nil), "k", "there")
	must(f, f.view(c, func(table *client.Table) error {
		_, err := table.Get([]byte("k")) // ErrNotFound, at first
		return err
	}))
}

func messagesOfEachProtocol(f fixture) {
	// O2PL's 0 is the point of it; its renewals make other tries cost more.
	for name, want := range map[string]uint64{"DL": 2, "AOCC": 2, "C2PL": 12, "O2PL": 0} {
		c := f.on(1, &client.RowCacheOptions{Interval: never, Protocol: protocols[name]})
		await.Success(f, name+" reads from its cache", func() error {
			before := c.RowCacheStats().Messages
			must(f, f.view(c, func(table *client.Table) error {
				for i := range 5 {
					_, _ = table.Get(fmt.Append(nil, i))
				}
				return nil
			}))
			if got := c.RowCacheStats().Messages - before; got != want {
				return fmt.Errorf("five reads took %d messages, want %d", got, want)
			}
			return nil
		})
	}
}

// mixedProtocols moves money about. Every committed view must show the same total.
func mixedProtocols(f fixture) {
	const accounts, rounds = 8, 30
	clients := []*client.Client{f.on(1, nil)}
	for _, protocol := range protocols {
		clients = append(clients, f.on(len(clients)%3, &client.RowCacheOptions{Protocol: protocol, Interval: often}))
	}
	account := func(i int) []byte { return fmt.Append(nil, "account", i) }
	var group errgroup.Group
	for i := range 2 * len(clients) {
		c := clients[i/2]
		group.Go(func() (err error) {
			for round := 0; round < rounds && err == nil; round++ {
				var total int64
				if from, to := rand.IntN(accounts), rand.IntN(accounts); round%2 == 0 {
					err = f.update(c, func(table *client.Table) error {
						return errors.Join(add(table, account(from), -7), add(table, account(to), 7), add(table, fmt.Append(nil, "done", i), 1))
					})
					continue
				}
				err = f.view(c, func(table *client.Table) error {
					total = 0
					for i := range accounts {
						value, _ := table.Get(account(i))
						total += counter(value)
					}
					return nil
				})
				f.expect("the total", total, int64(0))
			}
			return err
		})
	}
	must(f, group.Wait())
	for i := range 2 * len(clients) {
		f.expect("transfers", counter([]byte(f.read(clients[0], fmt.Sprint("done", i)))), int64(rounds/2))
	}
}

func onlyListedTables(f fixture) {
	c := f.on(0, &client.RowCacheOptions{Tables: []string{"another"}})
	f.expect("hits", hits(c, func() { f.cached(c, "k"); f.cached(c, "k"); f.read(c, "k") }), 0)
}

// A transaction that fails must not keep the next table from being cached.
func failedFirstRead(f fixture) {
	c := f.on(0, &client.RowCacheOptions{Interval: never})
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	giveUp := errors.New("never mind")
	for _, finish := range []func(){func() {}, cancel} {
		f.fails("the transaction", c.Update(ctx, func(tx *client.Tx) error {
			table, err := tx.CreateTable(f.table + " that is rolled back")
			if err != nil {
				return err
			}
			if _, err := table.Get([]byte("k")); !errors.Is(err, client.ErrNotFound) {
				return err
			}
			finish()
			return giveUp
		}), giveUp)
		f.expect("watching is paused", c.WatchIsPaused(), false)
	}
}

func badCacheOptions(f fixture) {
	shared := filepath.Join(f.TempDir(), "cache")
	for _, o := range []client.RowCacheOptions{
		{Size: -1}, {Interval: -time.Second}, {Protocol: 9}, {Revalidation: 9},
		{SharedFile: shared, Size: 8192}, {SharedFile: shared, Protocol: client.O2PL},
	} {
		_, err := client.Dial(f.ctx, client.Options{Addrs: f.Addrs(), RowCache: &o})
		f.fails(fmt.Sprintf("%+v", o), err, client.ErrInvalid)
	}
}

// The tests here run one after the other, since some of them clear every cache of the cluster.
func TestRevalidation(t *testing.T) {
	t.Parallel()
	f := newFixture(t, clustertest.Start(t, clustertest.Options{}))
	const groups, members = 20, 10
	key := func(group, member int) string { return fmt.Sprintf("%02d/%d", group, member) }
	writer := f.on(2, nil)
	type subject struct {
		*client.Client
		link *relay.Relay
	}
	readAll := func(s subject, changed string) (misses int) {
		return groups*members - hits(s.Client, func() {
			for i := range groups * members {
				want := ""
				if i%(5*members) == 0 {
					want = changed
				}
				f.expect("a row", f.cached(s.Client, key(i/members, i%members)), want)
			}
		})
	}
	subjects := map[string]subject{}
	for name, scheme := range map[string]client.Revalidation{
		"auto": client.AutoRevalidation, "SCC": client.SCC, "SGC": client.SGC, "1PCV": client.OnePCV, "2PCV": client.TwoPCV,
		"BCV 1": client.BCV, "BCV 2": client.BCV, "BCV 3": client.BCV,
	} {
		c, link := f.through(0, &client.RowCacheOptions{Interval: often, Revalidation: scheme})
		subjects[name] = subject{c, link}
		// On a slow machine the watch may time out, or a late report refuse a fetch.
		await.True(t, "every row is cached", func() bool { return readAll(subjects[name], "") == 0 })
	}
	absence := func(meanwhile func()) {
		for _, s := range subjects {
			s.link.Set(relay.CutClients)
		}
		meanwhile()
		for _, s := range subjects {
			await.True(t, "the window has passed", func() bool { return s.RowCacheStats().Age > 11*often })
		}
		for _, s := range subjects {
			s.link.Set(relay.None)
		}
		for _, s := range subjects {
			f.awaitReport(s.Client)
		}
	}
	change := func(value string) {
		for group := 0; group < groups; group += 5 {
			f.put(writer, key(group, 0), value)
		}
	}

	absence(func() { change("first") })
	for name, s := range subjects {
		want := groups / 5
		if name == "SGC" {
			want *= members
		}
		f.expect(name+": rows dropped", readAll(s, "first"), want)
		f.expect(name+": it revalidated", s.RowCacheStats().Revalidations > 0, true)
	}

	// A transaction too large to list leaves the nodes not knowing what has changed.
	absence(func() {
		change("second")
		var ops []client.Op
		for i := range 5000 {
			ops = append(ops, client.Put(f.table, fmt.Append(nil, "bulk", i), nil))
		}
		_, err := writer.Do(f.ctx, ops...)
		must(t, err)
	})
	for name, s := range subjects {
		f.expect(name+": rows dropped after a bulk load", readAll(s, "second"), groups*members)
	}

	c := subjects["auto"].Client
	must(t, writer.Update(f.ctx, func(tx *client.Tx) error { return tx.DropTable(f.table) }))
	f.awaitReport(c)
	_, err := c.GetCached(f.ctx, f.table, []byte(key(0, 0)), never)
	f.fails("reading a dropped table", err, client.ErrNoTable)
}

// held reads a row until an O2PL client needs no message for it.
func (f fixture) held(c *client.Client, key string) {
	await.True(f, "the row is held", func() bool {
		before := c.RowCacheStats().Messages
		f.read(c, key)
		return c.RowCacheStats().Messages == before
	})
}

func TestO2PL(t *testing.T) {
	onOneCluster(t, map[string]func(fixture){"writer waits": writerWaitsForReader, "silent client": silentClient})
}

func writerWaitsForReader(f fixture) {
	c, writer := f.on(0, &client.RowCacheOptions{Protocol: client.O2PL, Interval: never}), f.on(1, nil)
	f.put(writer, "k", "old")
	f.held(c, "k")
	var written <-chan error
	var last []byte
	var overtaken bool
	must(f, f.view(c, func(table *client.Table) (err error) {
		last, err = table.Get([]byte("k"))
		if written == nil {
			recalls := c.RowCacheStats().Invalidations
			written = background(func() error { return writer.Put(f.ctx, f.table, []byte("k"), []byte("new")) })
			await.True(f, "the row is recalled", func() bool { return c.RowCacheStats().Invalidations > recalls })
			time.Sleep(50 * time.Millisecond) // long enough for a writer that does not wait
		}
		overtaken = len(written) > 0
		return err
	}))
	// On a slow machine the lease may run out, and then the function runs again.
	f.expect("committed a read of the old row after the write", overtaken && string(last) == "old", false)
	must(f, <-written)
	f.expect("the row", f.read(c, "k"), "new")
}

func silentClient(f fixture) {
	c, link := f.through(0, &client.RowCacheOptions{Protocol: client.O2PL, Interval: never})
	f.held(c, "k")
	link.Set(relay.HoldRequests | relay.HoldReplies)
	f.put(f.on(1, nil), "k", "new")
	ctx, cancel := context.WithTimeout(f.ctx, 100*time.Millisecond)
	defer cancel()
	err := c.View(ctx, f.inTable(func(table *client.Table) error { _, _ = table.Get([]byte("k")); return nil }))
	f.fails("a transaction on the old row", err, context.DeadlineExceeded)
}

// A counter only rises, so a read that is below an earlier commit is stale.
func TestCachesSurviveANodesDeath(t *testing.T) {
	t.Parallel()
	const bound = 100 * time.Millisecond
	f := newFixture(t, clustertest.Start(t, clustertest.Options{}))
	all := func(cache *client.RowCacheOptions) *client.Client {
		return dial(t, client.Options{Addrs: f.Addrs(), RowCache: cache})
	}
	var (
		mu        sync.Mutex
		committed = []time.Time{{}} // when each count was acknowledged
		stop      atomic.Bool
		group     errgroup.Group
	)
	countAt := func(when time.Time) int64 {
		mu.Lock()
		defer mu.Unlock()
		n := len(committed) - 1
		for committed[n].After(when) {
			n--
		}
		return int64(n)
	}
	repeat := func(step func() error) {
		group.Go(func() (err error) {
			for ; err == nil && !stop.Load(); time.Sleep(5 * time.Millisecond) {
				err = step()
			}
			return err
		})
	}
	atLeast := func(who string, value []byte, err error, want int64) error {
		if err != nil && !errors.Is(err, client.ErrNotFound) || counter(value) < want {
			return fmt.Errorf("%s read %d (%w) after %d had committed", who, counter(value), err, want)
		}
		return nil
	}
	writer := f.on(1, nil)
	repeat(func() error {
		_, err := writer.Do(f.ctx, client.Add(f.table, []byte("n"), 1))
		mu.Lock()
		defer mu.Unlock()
		committed = append(committed, time.Now())
		return err
	})
	for name, protocol := range protocols {
		c := all(&client.RowCacheOptions{Protocol: protocol, Interval: often})
		repeat(func() error {
			want := countAt(time.Now())
			var value []byte
			err := f.view(c, func(table *client.Table) (err error) { value, err = table.Get([]byte("n")); return err })
			return atLeast(name, value, err, want)
		})
	}
	plain := all(&client.RowCacheOptions{Interval: often})
	f.warm(plain, "untouched")
	repeat(func() error {
		want := countAt(time.Now().Add(-bound))
		value, err := plain.GetCached(f.ctx, f.table, []byte("n"), bound)
		return atLeast("a plain read", value, err, want)
	})
	progress := func() {
		from := countAt(time.Now())
		await.True(t, "commits go on", func() bool { return countAt(time.Now()) > from+20 })
	}
	progress()
	f.Kill(0)
	progress()
	stop.Store(true)
	must(t, group.Wait())
	f.awaitReport(plain)
	f.expect("hits on a row from before the failover", hits(plain, func() { f.cached(plain, "untouched") }), 1)
}
