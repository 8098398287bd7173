package faulttest

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/size"
)

const (
	dirtyBytes  = 256 * size.MiB
	rowsPerLeaf = page.MinSize/rowSize - 1 // keys take the room of one
	// probes is the number of the victim's rows that must have been updated for its pages to count as usable.
	probes = 32
	// calmPeriod is how long the bystanders run before the kill, for comparison.
	calmPeriod = 2 * time.Second
)

// Only the pool differs from the defaults: it must hold the dirty pages and some more.
var roomyPool = []string{"--pool-size", "320MiB"}

// BenchmarkRecovery kills a node that has 256 MiB of dirty pages. It reports the
// time until another node has updated rows all over them, and the slowest
// transaction meanwhile on pages that the victim never had.
func BenchmarkRecovery(b *testing.B) { benchmarkRecovery(b, layout{}) }

func benchmarkRecovery(b *testing.B, l layout) {
	l.flags = roomyPool
	for offset, role := range []string{"leader", "follower"} {
		b.Run(role, func(b *testing.B) {
			c := startCluster(b, l)
			data := rows{"data", (dirtyBytes/page.MinSize + probes) * rowsPerLeaf}
			must(b, putEvery(b.Context(), c.dial(0), data, 1, repeated("-")))
			var usable, stalls []time.Duration
			for round := 0; b.Loop(); round++ {
				victim := (c.index(c.awaitTidy().Leader) + offset) % len(c.nodes)
				took, stall, calm := c.measureRecovery(victim, data, round)
				b.Logf("usable after %v; the slowest bystander took %v, and before the kill %v", took, stall, calm)
				usable, stalls = append(usable, took), append(stalls, stall)
				c.heal()
			}
			slices.Sort(usable)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(usable[len(usable)/2].Seconds(), "median-s")
			b.ReportMetric(slices.Max(usable).Seconds(), "worst-s")
			b.ReportMetric(slices.Max(stalls).Seconds(), "bystander-s")
		})
	}
}

func (c *cluster) measureRecovery(victim int, data rows, round int) (usable, stall, calm time.Duration) {
	t, ctx := c.t, c.t.Context()
	survivors := []*client.Client{c.dial((victim + 1) % 3), c.dial((victim + 2) % 3)}
	value := repeated("-")
	copy(value, fmt.Sprint(round))
	// The changes are so small that no checkpoint comes to clean the pages.
	must(t, putEvery(ctx, c.dial(victim), data, rowsPerLeaf, value))
	status := c.awaitHealthy()
	if dirty := int64(status.Nodes[victim].Pool.Dirty * status.Volume.PageSize); dirty < dirtyBytes {
		t.Fatalf("only %s are dirty", size.Format(dirty))
	}

	// The bystanders pass a page back and forth, so they need the leader and Raft for each commit.
	var over atomic.Bool
	var bystanders errgroup.Group
	pass := func(turn int) error {
		began := time.Now()
		_, err := survivors[turn%2].Do(ctx, client.Add("bystanders", numbered(0), 1))
		stall = max(stall, time.Since(began))
		return err
	}
	_, err := survivors[0].Do(ctx, client.EnsureTable("bystanders"))
	must(t, err)
	must(t, pass(0))
	must(t, pass(1))
	keepPassing := func(until func() bool) (err error) {
		stall = 0
		for turn := 0; !until() && err == nil; turn++ {
			err = pass(turn)
			time.Sleep(5 * time.Millisecond)
		}
		return err
	}
	began := time.Now()
	must(t, keepPassing(func() bool { return time.Since(began) > calmPeriod }))
	calm = stall
	bystanders.Go(func() error { return keepPassing(over.Load) })

	var ops []client.Op
	for i := range probes {
		key := numbered(i * data.count / probes / rowsPerLeaf * rowsPerLeaf)
		ops = append(ops, client.IfValue(data.table, key, value), client.Put(data.table, key, repeated("-")))
	}
	killed := time.Now()
	c.kill(victim)
	_, err = survivors[0].Do(ctx, ops...)
	usable = time.Since(killed)
	over.Store(true)
	must(t, bystanders.Wait())
	must(t, err)
	return usable, stall, calm
}

// putEvery writes every nth row, in big transactions.
func putEvery(ctx context.Context, cl *client.Client, data rows, n int, value []byte) error {
	ops := []client.Op{client.EnsureTable(data.table)}
	for i := 0; i < data.count; i += n {
		ops = append(ops, client.Put(data.table, numbered(i), value))
	}
	for batch := range slices.Chunk(ops, 256) {
		if _, err := cl.Do(ctx, batch...); err != nil {
			return err
		}
	}
	return nil
}
