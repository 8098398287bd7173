package host_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

var small = host.FormatOptions{Size: 16 * size.MiB, FormatOptions: volume.FormatOptions{Slots: 4, LogSize: smallLog}}

// readCache remembers every sector that passes through it, as a host's page cache would.
type readCache struct {
	device.Device
	sectors sync.Map
}

func (c *readCache) Read(p []byte, off int64) error {
	if err := c.Device.Read(p, off); err != nil {
		return err
	}
	for at := 0; at < len(p); at += device.Sector {
		cached, _ := c.sectors.LoadOrStore(off+int64(at), bytes.Clone(p[at:at+device.Sector]))
		copy(p[at:], cached.([]byte))
	}
	return nil
}

func (c *readCache) Write(p []byte, off int64) error {
	for at := 0; at < len(p); at += device.Sector {
		c.sectors.Store(off+int64(at), bytes.Clone(p[at:at+device.Sector]))
	}
	return c.Device.Write(p, off)
}

func TestFailure01CopyOrCachingViewIsRefused(t *testing.T) {
	t.Parallel()
	cached := func(dev device.Device) device.Device { return &readCache{Device: dev} }
	c := startCluster(t, clustertest.Options{Nodes: 1, Format: small})
	increment(t, c.Nodes[0], 1)

	onCopy, onCache := c.Config(1), c.Config(2)
	onCopy.Volume, onCache.Wrap = filepath.Join(clustertest.TempDir(t), "copy"), cached
	content, err := os.ReadFile(c.Volume)
	must(t, errors.Join(err, os.WriteFile(onCopy.Volume, content, 0o600)))
	wantError(t, refusal(t, onCopy), "do not see each other's writes")
	wantError(t, refusal(t, onCache), "do not see each other's writes")
	increment(t, c.Nodes[0], 2)

	// The cache may also be on the side of the node that was there first.
	must(t, c.Nodes[0].Close())
	c.Configs[0].Wrap = cached
	c.Restart(0)
	wantError(t, refusal(t, c.Config(3)), "do not see each other's writes")
}

func TestFailure02SecondStartIsToldWhy(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 1})
	wantError(t, refusal(t, c.Configs[0]), fmt.Sprint("process ", os.Getpid(), " is already running"), c.Configs[0].Dir)

	twin := c.Config(0)
	twin.Dir = filepath.Join(t.TempDir(), "copy")
	must(t, os.CopyFS(twin.Dir, os.DirFS(c.Configs[0].Dir)))
	wantError(t, refusal(t, twin), `"n1" is already running`, c.Nodes[0].Addr())
	increment(t, c.Nodes[0], 1)
}

// A clone of a whole disk has the same identity and a lock of its own. Here the
// original has the directory first, and then goes on as if on another host.
func TestFailure02ClonedDirectoryIsRefused(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 1})
	awaitPulse(t, c, 0, 1)
	c.Kill(0)
	file, err := device.Open(c.Volume)
	must(t, err)
	defer file.Close()
	v, err := volume.Open(file)
	must(t, err)
	pulses, err := v.Pulses()
	must(t, err)

	ctx, stop := context.WithCancel(t.Context())
	var original sync.WaitGroup
	defer original.Wait()
	defer stop()
	original.Go(func() {
		for pulse := pulses[0]; v.WritePulse(0, pulse) == nil && sched.Sleep(ctx, sched.System{}, 20*time.Millisecond); {
			pulse.Beat++
		}
	})
	clone := c.Configs[0]
	clone.Device = file
	wantError(t, refusal(t, clone), "is a clone")
}

func TestFailure09FormatRefuses(t *testing.T) {
	t.Parallel()
	format := func(path string, force bool) error {
		o := small
		o.Force = force
		_, _, err := host.Format(t.Context(), path, o)
		return err
	}
	for holds, mark := range map[string]struct {
		at    int
		magic string
	}{"ext4": {1080, "\x53\xef"}, "partition table": {510, "\x55\xaa"}, "data": {7000, "notes"}} {
		path, content := filepath.Join(t.TempDir(), "disk"), make([]byte, 2*size.MiB)
		copy(content[mark.at:], mark.magic)
		must(t, os.WriteFile(path, content, 0o600))
		wantError(t, format(path, false), holds, "--force")
		wantError(t, refusal(t, host.Config{Volume: path, Dir: t.TempDir()}), "not a Tarn volume", holds)
		if after, err := os.ReadFile(path); err != nil || !bytes.Equal(after, content) {
			t.Fatalf("the disk with %s was changed (%v)", holds, err)
		}
		must(t, format(path, true))
	}

	unreadable := device.NewFaulty(device.NewMemory(16 * size.MiB))
	unreadable.Inject(func(device.Op) error { return unix.EIO })
	wantError(t, host.CheckExpendable(t.Context(), "disk", unreadable, true), "cannot be read")

	c := startCluster(t, clustertest.Options{Nodes: 1})
	wantError(t, format(c.Volume, true), "in use")
	// Another host sees no lock, but the pulse.
	elsewhere, err := device.OpenReadOnly(c.Volume)
	must(t, err)
	await.True(t, "the pulse is seen", func() bool {
		return errors.Is(host.CheckExpendable(t.Context(), "disk", elsewhere, true), device.ErrInUse)
	})
	must(t, errors.Join(elsewhere.Close(), c.Nodes[0].Close()))
	if err := format(c.Volume, false); !errors.Is(err, errs.ErrExists) {
		t.Errorf("formatting an idle volume: %v", err)
	}
}

func TestFailure10SecondSuperblockIsUsed(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 1})
	increment(t, c.Nodes[0], 1)
	must(t, c.Nodes[0].Close())
	file, err := os.OpenFile(c.Volume, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.Write(bytes.Repeat([]byte("junk"), size.MiB/4))
	must(t, errors.Join(err, file.Sync(), file.Close()))

	report, err := host.Check(t.Context(), c.Volume, nil)
	wantError(t, errors.Join(err, report.Err()), "superblock")
	c.Restart(0)
	increment(t, c.Nodes[0], 2)
	wantError(t, fmt.Errorf("%s", c.Nodes[0].Overview(t.Context()).Advice), "superblock is damaged")
	_, err = c.Nodes[0].Grow(t.Context(), admin.GrowRequest{})
	must(t, err)
	closeAndCheck(t, c)
}

func TestFailure11SwappedDevicesAreRefused(t *testing.T) {
	t.Parallel()
	ours, theirs := startCluster(t, clustertest.Options{Nodes: 2}), newCluster(t, clustertest.Options{})
	must(t, ours.Nodes[1].Close())
	swapped := ours.Configs[1]
	swapped.Volume, swapped.Wrap = theirs.Volume, func(dev device.Device) device.Device {
		watched := device.NewFaulty(dev)
		watched.Inject(func(op device.Op) error {
			if op.Kind != device.OpRead {
				t.Errorf("the wrong volume was written at %d", op.Offset)
			}
			return nil
		})
		return watched
	}
	id := ours.Nodes[0].Overview(t.Context()).Volume.UUID
	wantError(t, refusal(t, swapped), "belongs to volume "+id)

	swapped.Dir, swapped.Join = t.TempDir(), []string{ours.Nodes[0].Addr()}
	wantError(t, refusal(t, swapped), "serves volume "+id)
}

// Every node of a clustertest has its I/O checked. This one covers a recovery and a clean stop.
func TestFailure12AllIOSuitsBigSectors(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{})
	increment(t, c.Nodes[2], 1)
	c.Kill(2)
	increment(t, c.Nodes[1], 2)
	closeAndCheck(t, c)
}

// fillDisk makes writes to a node's directory fail with ENOSPC, by pointing the
// Raft log's descriptor, and the next state file, at /dev/full.
func fillDisk(t *testing.T, dir string) (free func()) {
	draft := filepath.Join(dir, "node.json.new")
	must(t, os.Symlink("/dev/full", draft))
	full, err := os.OpenFile("/dev/full", os.O_RDWR, 0)
	must(t, err)
	defer full.Close()
	descriptors, err := filepath.Glob("/proc/self/fd/*")
	must(t, err)
	for _, link := range descriptors {
		if target, _ := os.Readlink(link); target == filepath.Join(dir, "raft", "log.db") {
			fd, _ := strconv.Atoi(filepath.Base(link))
			must(t, unix.Dup3(int(full.Fd()), fd, unix.O_CLOEXEC))
		}
	}
	return func() { must(t, os.Remove(draft)) }
}

func TestFailure13FullRaftDirectoryLosesNothing(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, clustertest.Options{Nodes: nodes})
			leader := c.Leader()
			increment(t, c.Nodes[leader], 1)
			free := fillDisk(t, c.Configs[leader].Dir)
			awaitWhy(t, c.Nodes[leader], "no space left on device")
			c.Kill(leader)
			free()
			c.Restart(leader)
			increment(t, c.Nodes[leader], 2)
			c.AwaitHealthy()
			closeAndCheck(t, c)
		})
	}
}

func TestFailure16LostRaftStateNeverVotes(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(dir, backup string) error{
		"wiped":      func(dir, _ string) error { return os.RemoveAll(dir) },
		"Raft wiped": func(dir, _ string) error { return os.RemoveAll(filepath.Join(dir, "raft")) },
		"Raft rolled back": func(dir, backup string) error {
			raft := filepath.Join(dir, "raft")
			return errors.Join(os.RemoveAll(raft), os.CopyFS(raft, os.DirFS(backup)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, clustertest.Options{})
			dir, backup := c.Configs[1].Dir, filepath.Join(t.TempDir(), "backup")
			must(t, os.CopyFS(backup, os.DirFS(filepath.Join(dir, "raft"))))
			before := c.Nodes[1].Overview(t.Context())
			increment(t, c.Nodes[1], 1)
			awaitPulse(t, c, 1, before.Nodes[1].RaftIndex+5)
			for i := range c.Nodes {
				c.Kill(i)
			}
			must(t, damage(dir, backup))

			// Had the damaged node voted, these two would be a quorum of the old generation.
			c.Restart(0, 1)
			increment(t, c.Nodes[0], 2)
			if after := c.Nodes[1].Overview(t.Context()); after.Generation <= before.Generation {
				t.Errorf("generation %d went on with a vote from lost state", after.Generation)
			}
			c.Restart(2)
			c.AwaitHealthy()
		})
	}
}

// The directory goes back to when its node was the only voter, and that node cannot reach the others at first.
func TestFailure16RolledBackSoleVoterDoesNotLead(t *testing.T) {
	t.Parallel()
	c := startCluster(t, clustertest.Options{Nodes: 1})
	dir, backup := c.Configs[0].Dir, t.TempDir()
	must(t, errors.Join(os.CopyFS(backup, os.DirFS(dir)), os.Remove(filepath.Join(backup, "lock"))))
	c.Launch()
	c.Launch()
	c.AwaitHealthy()
	must(t, c.Nodes[0].Close())
	increment(t, c.Nodes[1], 1)
	must(t, errors.Join(os.Remove(filepath.Join(dir, "node.json")), os.RemoveAll(filepath.Join(dir, "raft")), os.CopyFS(dir, os.DirFS(backup))))

	cut := new(network)
	c.Configs[0].Dial = cut.dial
	restored := c.Relaunch(0)
	awaitWhy(t, restored, "looking for the volume's cluster")
	cut.heal()
	increment(t, restored, 2)
	increment(t, c.Nodes[2], 3)
}

// awaitPulse waits until the volume says that a node's Raft log has reached index.
func awaitPulse(t *testing.T, c *clustertest.Cluster, node int, index uint64) {
	file, err := device.OpenReadOnly(c.Volume)
	must(t, err)
	defer file.Close()
	v, err := volume.Open(file)
	must(t, err)
	await.True(t, "the pulse shows the index", func() bool {
		pulses, err := v.Pulses()
		return err == nil && slices.ContainsFunc(pulses, func(p volume.Pulse) bool { return p.Addr == c.Nodes[node].Addr() && p.RaftIndex >= index })
	})
}
