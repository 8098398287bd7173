package host_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

func TestFortyNodes(t *testing.T) {
	// The nodes share their cores with each other and with other packages' tests, so a pause is no sign of death.
	patient := wire.Timing{Heartbeat: time.Second, Lease: 10 * time.Second, Suspect: 30 * time.Second, Silence: time.Minute}
	c := startCluster(t, clustertest.Options{Nodes: 40, Configure: func(_ int, c *host.Config) {
		c.PoolSize, c.Timing = size.MiB, patient
	}})
	for i, h := range c.Nodes {
		increment(t, h, i+1)
	}
	closeAndCheck(t, c)
}

func TestLeadersLeaveOneByOne(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{})
	for n := range c.Nodes {
		i := c.Leader()
		increment(t, c.Nodes[i], n+1)
		must(t, c.Nodes[i].Close())
		if _, err := os.Stat(filepath.Join(c.Configs[i].Dir, "raft")); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("%s has kept its Raft state: %v", c.Configs[i].Name, err)
		}
		if _, err := add(t.Context(), c.Nodes[i], 1); !errors.Is(err, errs.ErrClosed) {
			t.Errorf("a closed node answers %v", err)
		}
	}
	c.Restart(1)
	increment(t, c.Nodes[1], 4)
}

func TestLeavingNodeHandsOnItsHotPages(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 2})
	heir, leaver := c.Nodes[c.Leader()], c.Nodes[1-c.Leader()]
	increment(t, leaver, 1)
	must(t, leaver.Close())
	sent := leaver.Stats().Snapshot().Counts[stats.GuestsSent]
	if sent == 0 {
		t.Fatal("it sent no page")
	}
	count := func(counter stats.Counter) uint64 { return heir.Stats().Snapshot().Counts[counter] }
	await.True(t, "the pages arrive", func() bool { return count(stats.PagesReceived) >= sent })
	misses := count(stats.Misses)
	increment(t, heir, 2)
	if more := count(stats.Misses) - misses; more != 0 {
		t.Errorf("the heir went to the disk for %d accesses", more)
	}
}

func TestAllCloseAtOnce(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 4})
	for i, h := range c.Nodes {
		increment(t, h, i+1)
	}
	var closing sync.WaitGroup
	for _, h := range c.Nodes {
		closing.Go(func() {
			if err := h.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	closing.Wait()
	c.Restart(3)
	increment(t, c.Nodes[3], 5)
}

func TestMinorityWaitsAndSaysWhy(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{})
	increment(t, c.Nodes[0], 1)
	awaitPulse(t, c, 0, 1)
	for i := range c.Nodes {
		c.Kill(i)
	}
	alone := c.Relaunch(0)
	awaitWhy(t, alone, "no quorum")
	c.Restart(2)
	increment(t, alone, 2)
}

func TestBothFollowersRestartUnderTheLeader(t *testing.T) {
	t.Parallel()
	for _, wiped := range []bool{false, true} {
		t.Run(fmt.Sprint("wiped=", wiped), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, clustertest.Options{})
			leader := c.Leader()
			increment(t, c.Nodes[leader], 1)
			followers := []int{(leader + 1) % 3, (leader + 2) % 3}
			for _, i := range followers {
				awaitPulse(t, c, i, 1)
			}
			for _, i := range followers {
				c.Kill(i)
				if wiped {
					must(t, os.RemoveAll(c.Configs[i].Dir))
				}
			}
			c.Restart(followers...)
			increment(t, c.Nodes[followers[0]], 2)
			c.AwaitHealthy()
		})
	}
}

func TestSurvivorOfTheOnlyVoterColdStarts(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 2})
	leader := c.Leader()
	increment(t, c.Nodes[leader], 1)
	c.Kill(leader)
	increment(t, c.Nodes[1-leader], 2)
	c.Restart(leader)
	increment(t, c.Nodes[leader], 3)
}

func TestRepairFreesSlotsOfTheDead(t *testing.T) {
	t.Parallel()
	o := clustertest.Options{Nodes: 2}
	o.Format.Slots = 2
	c := startCluster(t, o)
	increment(t, c.Nodes[1], 1)
	wantError(t, host.Repair(t.Context(), c.Volume), "in use")
	c.Kill(0)
	c.Kill(1)
	must(t, host.Repair(t.Context(), c.Volume))
	c.Restart(0, 1)
	increment(t, c.Nodes[0], 2)
}
