//go:build external

package faulttest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/size"
)

var command = clustertest.Command

// loopDevices gives each node a block device with a page cache of its own, as
// separate hosts have. No node can then prove that another has died.
func loopDevices(sectorSize int) func(testing.TB, string) string {
	return func(t testing.TB, file string) string { return clustertest.LoopDevice(t, file, sectorSize) }
}

func TestExternalSuite(t *testing.T) {
	runSuite(t, 3*time.Minute, func(round int) layout {
		return layout{attach: loopDevices([...]int{4096, 512, 512}[round%3])}
	})
}

func BenchmarkExternalRecovery(b *testing.B) { benchmarkRecovery(b, layout{attach: loopDevices(4096)}) }

// The volume is a sparse file, and its file system runs out of space.
func TestExternalFailure13FullFileSystem(t *testing.T) {
	image, mountPoint := filepath.Join(t.TempDir(), "image"), t.TempDir()
	command(t, "mkfs.ext4", "-q", "-m", "0", "-b", "4096", image, "96M")
	command(t, "mount", "-o", "loop", image, mountPoint)
	t.Cleanup(func() { command(t, "umount", mountPoint) })

	c := startCluster(t, layout{file: filepath.Join(mountPoint, "volume"), format: smallVolume, flags: smallPool})
	var space syscall.Statfs_t
	must(t, syscall.Statfs(mountPoint, &space))
	hog := filepath.Join(mountPoint, "hog")
	command(t, "fallocate", "--length", fmt.Sprint(int64(space.Bavail)*space.Bsize-2*size.MiB), hog)
	load := startLoad(t, 13, *rateFlag, c.plainUsers()...)
	ctx, cancel := context.WithCancel(t.Context())
	ballast := c.dial(0)
	filling := background(func() error { return rows{"ballast", 1 << 20}.tryFill(ctx, ballast, "-") })
	c.awaitStatus(0, "the nodes run out of space", func(admin.Status) error { return mentions(c.logs(), syscall.ENOSPC.Error()) })
	cancel()
	if <-filling == nil {
		t.Fatal("all the ballast has fitted")
	}

	c.killAll()
	must(t, os.Remove(hog))
	c.heal()
	c.awaitTidy()
	load.awaitProgress()
	load.verify(c.dial(0))
	c.check()
}

// Nodes with default settings take all the transactions they can, while others fight them for CPU and disk.
func TestExternalSaturationExpelsNobody(t *testing.T) {
	c := startCluster(t, layout{attach: loopDevices(4096)})
	before := c.awaitHealthy()
	ctx, cancel := context.WithTimeout(t.Context(), cmp.Or(*durationFlag, 15*time.Second))
	var pressure sync.WaitGroup
	defer pressure.Wait()
	defer cancel()

	for range 2 * runtime.NumCPU() {
		defer clustertest.Spawn(t, exec.Command("sha256sum", "/dev/zero")).Kill()
	}
	var noise atomic.Int64
	for i := range 4 {
		file := filepath.Join(filepath.Dir(c.file), fmt.Sprint("noise", i))
		pressure.Go(func() {
			if err := hammer(ctx, file, &noise); err != nil {
				t.Error(err)
			}
		})
	}
	for i := range c.nodes {
		for worker := range 8 {
			// Neighbouring nodes write the same tables, so pages and Raft are busy too.
			cl, data := c.dial(i), rows{fmt.Sprint("table", i*4+worker), 10_000}
			pressure.Go(func() {
				for ctx.Err() == nil {
					_ = data.tryFill(ctx, cl, fmt.Sprint(rand.Int())) // a lock may time out; only expulsions count
				}
			})
		}
	}
	<-ctx.Done()
	pressure.Wait()

	after, commits := c.awaitHealthy(), uint64(0)
	for _, n := range after.Nodes {
		commits += n.Counters.Commits
	}
	t.Logf("%d commits beside %s of other writes; the leader was %s and is %s", commits, size.Format(noise.Load()), before.Leader, after.Leader)
	if logs := c.logs(); strings.Count(logs, "joined the cluster") != len(c.nodes) || strings.Contains(logs, "expelling") {
		t.Error("a node was expelled")
	}
}

// hammer writes and syncs a file of its own until ctx ends.
func hammer(ctx context.Context, path string, written *atomic.Int64) error {
	const block, blocks = size.MiB, 64
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	file, err := device.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	for buf := device.Buffer(block); ctx.Err() == nil && err == nil; written.Add(block) {
		err = errors.Join(file.Write(buf, rand.Int64N(blocks)*block), file.Sync())
	}
	return err
}
