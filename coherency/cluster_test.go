package coherency_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/txn"
	"github.com/tarn-db/tarn/internal/volume"
)

const frames = 64

// cluster works on bare pages, in which a record is one byte.
type cluster struct {
	*clustertest.Cluster
	t testing.TB
}

func start(t testing.TB, nodes int, coherency string, lockCaching bool) cluster {
	c := clustertest.New(t, clustertest.Options{Nodes: nodes, Configure: func(_ int, c *host.Config) {
		c.Coherency, c.DisableLockCaching, c.Policy, c.PoolSize = coherency, !lockCaching, "lru", frames*page.MinSize
		c.LocalPages = func(page.ID) bool { return false }
	}})
	for range nodes { // not clustertest.Start, whose look at the status would make a catalog
		clustertest.Must(t, c.Launch().Ready(clustertest.Context(t)))
	}
	return cluster{c, t}
}

type increment lock.Record

func (r increment) Apply(body []byte) bool { body[r]++; return true }

func add(tx *txn.Tx, id page.ID, r lock.Record) error {
	if err := tx.Read(txn.Access{Page: id, Record: r, Mode: lock.Write}, func([]byte) {}); err != nil {
		return err
	}
	return tx.Write(id, increment(r))
}

func (c cluster) run(node int, fn func(*txn.Tx) error) error {
	return c.Nodes[node].RunOnPages(clustertest.Context(c.t), true, fn)
}

func (c cluster) add(node int, id page.ID, r lock.Record) {
	c.t.Helper()
	clustertest.Must(c.t, c.run(node, func(tx *txn.Tx) error { return add(tx, id, r) }))
}

func (c cluster) read(node int, id page.ID, r lock.Record) (value byte, err error) {
	err = c.run(node, func(tx *txn.Tx) error {
		return tx.Read(txn.Access{Page: id, Record: r, Mode: lock.Read}, func(body []byte) { value = body[r] })
	})
	return value, err
}

func (c cluster) want(node int, id page.ID, r lock.Record, want byte) {
	c.t.Helper()
	if got, err := c.read(node, id, r); err != nil || got != want {
		c.t.Fatalf("node %d reads %d, %v in record %d of page %d; want %d", node, got, err, r, id, want)
	}
}

// evictAll fills a node's pool with other pages.
func (c cluster) evictAll(node int) {
	for id := range page.ID(2 * frames) {
		c.want(node, 1000+id, 0, 0)
	}
}

func (c cluster) count(counter stats.Counter) (total uint64) {
	for _, n := range c.Nodes {
		total += n.Stats().Snapshot().Counts[counter]
	}
	return total
}

func eachLocking(t *testing.T, test func(t *testing.T, lockCaching bool)) {
	t.Run("leases", func(t *testing.T) { t.Parallel(); test(t, true) })
	t.Run("record locks", func(t *testing.T) { t.Parallel(); test(t, false) })
}

func TestDirtyPageChangesOwnerWithoutBeingWritten(t *testing.T) {
	eachLocking(t, func(t *testing.T, lockCaching bool) {
		c := start(t, 3, "aries-sd", lockCaching)
		for turn := range 6 {
			c.add(turn%3, 7, 0)
		}
		c.want(0, 7, 0, 6)
		if moves, writes := c.count(stats.HandOvers), c.count(stats.DiskWrites); moves != 5 || writes != 0 {
			t.Errorf("%d hand-overs and %d page writes, want 5 and 0", moves, writes)
		}
	})
}

func TestROARIESServesACopyWhereARIESSDReadsTheDisk(t *testing.T) {
	eachLocking(t, func(t *testing.T, lockCaching bool) {
		for coherency, want := range map[string]struct{ remoteHits, misses uint64 }{"ro-aries": {1, 1}, "aries-sd": {0, 2}} {
			c := start(t, 2, coherency, lockCaching)
			c.want(0, 7, 0, 0)
			// The second read shows that the leader has heard of the first one's copy.
			clustertest.Must(t, c.run(0, func(tx *txn.Tx) error {
				return tx.Read(txn.Access{Page: 8, Mode: lock.Read, Use: txn.Uncounted}, func([]byte) {})
			}))
			c.want(1, 7, 0, 0)
			if hits, misses := c.count(stats.RemoteHits), c.count(stats.Misses); hits != want.remoteHits || misses != want.misses {
				t.Errorf("%s: %d remote hits and %d misses, want %+v", coherency, hits, misses, want)
			}
		}
	})
}

func TestTwoNodesHoldRecordsOfOnePage(t *testing.T) {
	eachLocking(t, func(t *testing.T, lockCaching bool) {
		c := start(t, 2, "ro-aries", lockCaching)
		clustertest.Must(t, c.run(0, func(tx *txn.Tx) error {
			return errors.Join(add(tx, 7, 0), c.run(1, func(tx *txn.Tx) error { return add(tx, 7, 1) }))
		}))
		c.want(1, 7, 0, 1)
		c.want(0, 7, 1, 1)
	})
}

func TestDeadlockAcrossNodesAbortsOneAndBothCommit(t *testing.T) {
	eachLocking(t, func(t *testing.T, lockCaching bool) {
		c := start(t, 2, "ro-aries", lockCaching)
		holding, results := [2]chan struct{}{make(chan struct{}), make(chan struct{})}, make(chan error)
		for node := range 2 {
			go func() {
				attempts := 0
				results <- c.run(node, func(tx *txn.Tx) error {
					err := add(tx, page.ID(node), 0)
					if attempts++; attempts == 1 {
						close(holding[node])
						<-holding[1-node]
					}
					return errors.Join(err, add(tx, page.ID(1-node), 0))
				})
			}()
		}
		clustertest.Must(t, errors.Join(<-results, <-results))
		c.want(0, 0, 0, 2)
		c.want(0, 1, 0, 2)
		if c.count(stats.Aborts) == 0 {
			t.Error("no abort was counted")
		}
	})
}

func (c cluster) spoil(id page.ID) {
	dev, err := device.OpenReadOnly(c.Volume)
	clustertest.Must(c.t, err)
	defer dev.Close()
	v, err := volume.Open(dev)
	clustertest.Must(c.t, err)
	f, err := os.OpenFile(c.Volume, os.O_WRONLY|os.O_SYNC, 0)
	clustertest.Must(c.t, err)
	defer f.Close()
	_, err = f.WriteAt([]byte("rot"), v.Geometry.Offset(v.Geometry.Home(id))+100)
	clustertest.Must(c.t, err)
}

func TestBadChecksumIsAnErrorThatNamesThePage(t *testing.T) {
	c := start(t, 1, "ro-aries", true)
	c.spoil(7)
	if got, err := c.read(0, 7, 0); !errors.Is(err, page.ErrDamaged) || !strings.Contains(err.Error(), "page 7 ") {
		t.Errorf("got %d, %v", got, err)
	}
	c.want(0, 8, 0, 0)
}

func TestRottenPageIsRepairedFromTheLog(t *testing.T) {
	c := start(t, 1, "ro-aries", true)
	c.add(0, 7, 0)
	c.evictAll(0)
	await.True(t, "the page is written", func() bool { return c.count(stats.DiskWrites) == 1 })
	c.spoil(7)
	await.True(t, "the page is read, and written again", func() bool {
		c.evictAll(0)
		c.want(0, 7, 0, 1)
		return c.count(stats.DiskWrites) == 2
	})
}

func TestConcurrentMissesShareOneRead(t *testing.T) {
	c := start(t, 1, "ro-aries", true)
	const readers = 16
	results := make(chan error)
	for range readers {
		go func() {
			_, err := c.read(0, 7, 0)
			results <- err
		}()
	}
	for range readers {
		clustertest.Must(t, <-results)
	}
	if reads := c.count(stats.DiskReads); reads != 1 {
		t.Errorf("%d reads", reads)
	}
}

func TestPanicLeavesNoLock(t *testing.T) {
	c := start(t, 2, "ro-aries", true)
	func() {
		defer func() { _ = recover() }()
		_ = c.run(0, func(tx *txn.Tx) error { panic(add(tx, 7, 0) == nil) })
	}()
	c.add(1, 7, 0)
	c.want(0, 7, 0, 1)
}
