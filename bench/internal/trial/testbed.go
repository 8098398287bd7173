package trial

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/bench/internal/scratch"
	"github.com/tarn-db/tarn/bench/internal/slowdisk"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	spareSlots = 4
	// The nodes share logSpace, within these bounds for each. A log that wrapped
	// during a short run would add checkpoint writes to the policy's.
	logSpace       = 256 * size.MiB
	minLog, maxLog = 16 * size.MiB, 64 * size.MiB
	// Behind saturated slow disks, a lock is held for seconds.
	lockTimeout  = 2 * time.Minute
	startTimeout = 2 * time.Minute
)

// testbed is a temporary volume, on which clusters run one after another.
type testbed struct {
	disk   Disk
	dir    string
	path   string          // of the volume, if it is a file
	memory *slowdisk.Array // holds the volume, if it is not
	volume *volume.Volume
	ledger ledger
	close  func() error
}

func newTestbed(ctx context.Context, s Settings, pages int) (b *testbed, err error) {
	b = &testbed{disk: s.Disk}
	if b.dir, err = scratch.Dir(); err != nil {
		return nil, err
	}
	b.close = func() error { return os.RemoveAll(b.dir) }
	logSize := min(max(logSpace/int64(s.Nodes), minLog), maxLog) / size.MiB * size.MiB
	options := volume.FormatOptions{Slots: s.Nodes + spareSlots, LogSize: logSize, Batch: volume.MaxBatch}
	format := host.FormatOptions{FormatOptions: options, Size: volume.SizeFor(pages, options)}
	if s.Disk == RealDisk {
		err = b.formatFile(ctx, format)
	} else {
		err = b.formatMemory(format, uint64(s.Seed))
	}
	if err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

func (b *testbed) formatFile(ctx context.Context, o host.FormatOptions) error {
	b.path = filepath.Join(b.dir, "volume")
	if _, _, err := host.Format(ctx, b.path, o); err != nil {
		return fmt.Errorf("%w; set TMPDIR to a directory on another disk, or pass --disk memory", err)
	}
	file, err := device.Open(b.path)
	if err != nil {
		return err
	}
	b.close = func() error { return errors.Join(file.Close(), os.RemoveAll(b.dir)) }
	b.volume, err = volume.Open(file)
	return err
}

func (b *testbed) formatMemory(o host.FormatOptions, seed uint64) error {
	geometry, err := volume.Plan(o.Size, o.FormatOptions)
	if err != nil {
		return err
	}
	memory := device.NewMemory(o.Size)
	if err := volume.Format(memory, uuid.New(), geometry); err != nil {
		return err
	}
	b.memory = slowdisk.New(memory, geometry.PagesOffset(), geometry.PageSize, seed)
	b.volume, err = volume.Open(memory)
	return err
}

// setSlow turns the delays of the paper's disks on or off. Other disks have none.
func (b *testbed) setSlow(slow bool) {
	if b.disk == PaperDisk {
		b.memory.SetSlow(slow)
	}
}

// run starts a cluster from cold, calls use, and crashes all the nodes. Then it
// recovers the volume, so what a check reads afterwards is what was durable.
func (b *testbed) run(ctx context.Context, s Settings, configure func(node int, c *host.Config), use func(nodes) error) error {
	last, err := b.volume.Generation()
	if err != nil {
		return err
	}
	dirs := filepath.Join(b.dir, "nodes")
	configs := make([]host.Config, s.Nodes)
	for i := range configs {
		name := "n" + strconv.Itoa(i+1)
		configs[i] = host.Config{
			Volume: b.path, Dir: filepath.Join(dirs, name), Name: name,
			PoolSize: int64(s.Frames) * page.MinSize, Policy: s.Policy, LockTimeout: lockTimeout,
			Coherency: s.Coherency, DisableLockCaching: !s.LockCaching, Abandoned: last,
		}
		if b.memory != nil {
			configs[i].Device = b.memory
		}
		configure(i, &configs[i])
	}
	starting, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	hosts, err := host.StartAll(starting, configs)
	if err != nil {
		return fmt.Errorf("starting the nodes: %w", err)
	}
	err = use(hosts)
	b.setSlow(false)
	var killing sync.WaitGroup
	for _, h := range hosts {
		killing.Go(h.Kill)
	}
	killing.Wait()
	if err != nil {
		return err
	}
	return errors.Join(recovery.Repair(b.volume), os.RemoveAll(dirs))
}

// readBody reads a page of the volume while no cluster runs on it.
func (b *testbed) readBody(id page.ID, into page.Image) ([]byte, error) {
	err := b.volume.ReadPage(id, b.volume.Geometry.Home(id), into)
	return into.Body(), err
}

// nodes is a cluster in this process.
type nodes []*host.Host

func (n nodes) counters(context.Context) (s admin.Status, _ error) {
	for _, h := range n {
		s.Nodes = append(s.Nodes, admin.Node{Name: h.Name(), Counters: admin.CountersOf(h.Stats().Snapshot())})
	}
	return s, nil
}
