package blob_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/blob"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/table"
)

var must = clustertest.Must

type cluster struct {
	*clustertest.Cluster
	t   *testing.T
	ctx context.Context
}

// start uses small pools, so that a blob of a few MiB takes many transactions.
func start(t *testing.T, o clustertest.Options) cluster {
	t.Parallel()
	if o.Configure == nil {
		o.Configure = func(_ int, c *host.Config) { c.PoolSize = size.MiB }
	}
	return cluster{clustertest.Start(t, o), t, clustertest.Context(t)}
}

func (c cluster) on(node int) *blob.Store { return c.Nodes[node].Blobs() }

func (c cluster) put(node int, name string, data []byte) {
	c.t.Helper()
	_, err := c.on(node).Put(c.ctx, name, bytes.NewReader(data))
	must(c.t, err)
}

func (c cluster) open(node int, name string) blob.Blob {
	c.t.Helper()
	b, _, err := c.on(node).Open(c.ctx, name)
	must(c.t, err)
	return b
}

// get calls meanwhile, if not nil, once the transfer has begun.
func (c cluster) get(node int, name string, meanwhile func()) ([]byte, error) {
	var got bytes.Buffer
	err := c.on(node).Get(c.ctx, name, blob.Held{}, func(blob.Info) (io.Writer, error) {
		if meanwhile != nil {
			meanwhile()
		}
		return &got, nil
	})
	return got.Bytes(), err
}

func (c cluster) want(node int, name string, data []byte) {
	c.t.Helper()
	if got, err := c.get(node, name, nil); err != nil || !bytes.Equal(got, data) {
		c.t.Fatalf("%s: %d bytes of %d, or the wrong ones; error %v", name, len(got), len(data), err)
	}
}

func (c cluster) usedPages(node int) (used uint64) {
	must(c.t, c.Nodes[node].Run(c.ctx, false, func(tx *table.Tx) (err error) {
		used, err = tx.Space().UsedPages()
		return err
	}))
	return used
}

// emptyPages returns how many pages are in use once the blobs' tables exist.
func (c cluster) emptyPages() uint64 {
	c.put(0, "scratch", nil)
	must(c.t, c.on(0).Delete(c.ctx, "scratch"))
	must(c.t, c.on(0).Reclaim(c.ctx))
	return c.usedPages(0)
}

// awaitUsed allows for the map page that each node's first allocation may add.
func (c cluster) awaitUsed(node int, pages uint64) {
	c.t.Helper()
	await.Success(c.t, "the space is free", func() error {
		if used := c.usedPages(node); used > pages+uint64(len(c.Nodes)) {
			return fmt.Errorf("%d pages are used, not %d", used, pages)
		}
		return nil
	})
}

// check stops the cluster and verifies its volume, which also finds leaks.
func (c cluster) check(blobs int) {
	c.t.Helper()
	for _, h := range c.Nodes {
		h.Kill()
	}
	report, err := host.Check(c.ctx, c.Volume, nil)
	if err != nil || len(report.Problems) > 0 || report.Blobs != blobs {
		c.t.Fatalf("check: %+v, %v", report, err)
	}
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

const (
	payload = 4064          // of a 4 KiB page
	direct  = 500 * payload // where the root's own entries end
	second  = direct + 508*payload
)

func TestBehavesLikeAFile(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 2})
	empty := c.emptyPages()
	random := rand.New(rand.NewPCG(1, 2))
	place := func() int {
		edge := []int{0, 3 * payload, direct, second}[random.IntN(4)]
		spread := []int{1, 3 * payload}[random.IntN(2)]
		return max(0, edge-spread+random.IntN(2*spread+1))
	}
	var model []byte
	c.put(0, "x", nil)
	for step := range 120 {
		b, off, other := c.open(random.IntN(2), "x"), place(), place()
		grow := func(to int) { model = append(model, make([]byte, max(0, to-len(model)))...) }
		switch op := random.IntN(6); op {
		case 0:
			must(t, b.Truncate(c.ctx, int64(off)))
			grow(off)
			model = model[:off]
		case 1:
			from, to := min(off, other), max(off, other)
			must(t, b.Zero(c.ctx, int64(from), int64(to-from)))
			clear(model[min(from, len(model)):min(to, len(model))])
		default:
			data := noise(byte(step), 1+random.IntN([]int{10, payload, 5 * payload, 150 * payload}[op-2]))
			_, err := b.WriteAt(c.ctx, data, int64(off))
			must(t, err)
			grow(off + len(data))
			copy(model[off:], data)
		}
		c.want(0, "x", model)
		got := make([]byte, 2*payload)
		n, err := b.ReadAt(c.ctx, got, int64(other))
		if rest := model[min(other, len(model)):]; !bytes.Equal(got[:n], rest[:min(len(rest), len(got))]) || (err != nil) != (n < len(got)) {
			t.Fatalf("step %d: reading at %d of %d gave %d bytes and %v", step, other, len(model), n, err)
		}
	}
	must(t, c.open(0, "x").Zero(c.ctx, 0, 100*size.MiB))
	c.awaitUsed(0, empty+1)
	c.check(1)
}

func TestAHugeSparseBlobTakesOnlyWhatIsWritten(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 1, Format: host.FormatOptions{Size: 64 * size.GiB}})
	const far = 60 * size.GiB
	empty := c.emptyPages()
	_, err := c.on(0).Create(c.ctx, "disk", far+size.MiB)
	must(t, err)
	b := c.open(0, "disk")
	_, err = b.WriteAt(c.ctx, []byte("far"), far+blob.BlockSize)
	must(t, err)
	c.put(0, "zeros", make([]byte, 3*size.MiB))
	c.awaitUsed(0, empty+6)

	got := make([]byte, 4)
	if _, err := b.ReadAt(c.ctx, got, far+blob.BlockSize-1); err != nil || string(got) != "\x00far" {
		t.Errorf("read %q, %v", got, err)
	}
	var holes []bool
	var covered int64
	must(t, b.Runs(c.ctx, far-size.MiB, 2*size.MiB, func(n int64, hole bool) { holes, covered = append(holes, hole), covered+n }))
	if !slices.Equal(holes, []bool{true, false, true}) || covered != 2*size.MiB {
		t.Errorf("runs %v cover %d bytes", holes, covered)
	}
	c.check(2)
}

func TestBadArgumentsAreRefused(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 1})
	c.put(0, "x", []byte("kept"))
	s, b := c.on(0), c.open(0, "x")
	create := func(name string, size int64) error { _, err := s.Create(c.ctx, name, size); return err }
	write := func(off int64) error { _, err := b.WriteAt(c.ctx, []byte("!!"), off); return err }
	for i, outcome := range [][2]error{
		{create("x", 1), errs.ErrExists},
		{create("", 1), errs.ErrInvalid},
		{create("a\nb", 1), errs.ErrInvalid},
		{create(strings.Repeat("n", blob.MaxName+1), 1), errs.ErrTooLarge},
		{create(strings.Repeat("n", blob.MaxName), 1), nil},
		{create("y", -1), errs.ErrInvalid},
		{create("y", size.TiB), errs.ErrTooLarge},
		{write(-1), errs.ErrInvalid},
		{write(1<<63 - 1), errs.ErrTooLarge},
		{b.Truncate(c.ctx, -1), errs.ErrInvalid},
		{s.Delete(c.ctx, "y"), errs.ErrNotFound},
	} {
		if !errors.Is(outcome[0], outcome[1]) {
			t.Errorf("case %d: %v, want %v", i, outcome[0], outcome[1])
		}
	}
	c.want(0, "x", []byte("kept"))
	c.check(2)
}

func TestAReaderNeverGetsAMix(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 2})
	empty, old, fresh := c.emptyPages(), noise(1, 3*size.MiB), noise(2, 3*size.MiB)
	c.put(0, "x", old)
	handle := c.open(1, "x")

	if got, err := c.get(1, "x", func() { c.put(0, "x", fresh) }); err != nil || !bytes.Equal(got, old) {
		t.Errorf("during a put: %d bytes, or the wrong ones; error %v", len(got), err)
	}
	if _, err := handle.WriteAt(c.ctx, []byte{1}, 0); !errors.Is(err, errs.ErrChanged) {
		t.Errorf("writing to replaced content: %v", err)
	}
	_, err := c.get(1, "x", func() {
		_, err := c.open(0, "x").WriteAt(c.ctx, fresh[:1], 0)
		must(t, err)
	})
	if !errors.Is(err, errs.ErrChanged) {
		t.Errorf("during a write in place: %v", err)
	}
	if got, err := c.get(1, "x", func() { must(t, c.on(0).Delete(c.ctx, "x")) }); err != nil || !bytes.Equal(got, fresh) {
		t.Errorf("during a delete: %d bytes, or the wrong ones; error %v", len(got), err)
	}
	must(t, c.on(0).Reclaim(c.ctx))
	c.awaitUsed(0, empty)
	c.check(0)
}

func TestEveryObservedVersionIsOutdatedByAWrite(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 2})
	c.put(0, "x", noise(1, 10_000))
	b := c.open(0, "x")
	seen := map[blob.Stamp]bool{}
	for i, change := range []func() error{
		func() error { return nil },
		func() error { _, err := b.WriteAt(c.ctx, []byte{1}, 0); return err },
		func() error { _, err := b.WriteAt(c.ctx, []byte{2}, 0); return err },
		func() error { return b.Zero(c.ctx, 0, 1) },
		func() error { return b.Truncate(c.ctx, 20_000) },
	} {
		must(t, change())
		info, err := c.on(1).Stat(c.ctx, "x")
		again, _ := c.on(0).Stat(c.ctx, "x")
		if err != nil || seen[info.Stamp] || again != info {
			t.Fatalf("change %d: %v, then %v; error %v", i, info, again, err)
		}
		seen[info.Stamp] = true
	}
}

func TestNeighbouringBlocksAreWrittenThroughAllNodesAtOnce(t *testing.T) {
	c := start(t, clustertest.Options{})
	const writers, first = 6, direct / blob.BlockSize * blob.BlockSize
	want := append(make([]byte, first), noise(1, 20*writers*blob.BlockSize)...)
	c.put(0, "x", nil)
	var all sync.WaitGroup
	for w := range writers {
		b := c.open(w%3, "x")
		all.Go(func() {
			for off := first + w*blob.BlockSize; off < len(want); off += writers * blob.BlockSize {
				if _, err := b.WriteAt(c.ctx, want[off:][:blob.BlockSize], int64(off)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	c.want(2, "x", want)
	c.check(1)
}

func TestWritersOnTwoNodesShareNoPage(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 2})
	c.put(0, "x", noise(1, 10*blob.BlockSize))
	round := func() (moved uint64) {
		for i := range 20 {
			_, err := c.open(i%2, "x").WriteAt(c.ctx, noise(byte(i), blob.BlockSize), int64(i%2)*5*blob.BlockSize)
			must(t, err)
		}
		for _, h := range c.Nodes {
			moved += h.Stats().Snapshot().Counts[stats.HandOvers]
		}
		return moved
	}
	if settled, later := round(), round(); later != settled {
		t.Errorf("%d pages changed hands", later-settled)
	}
}

func TestInterruptedPutsKeepTheOldContentAndLeakNothing(t *testing.T) {
	c := start(t, clustertest.Options{})
	c.put(0, "x", []byte("old"))
	before := c.usedPages(0)
	source := func(then io.Reader) io.Reader { return io.MultiReader(bytes.NewReader(noise(1, 3*size.MiB)), then) }

	if _, err := c.on(0).Put(c.ctx, "x", source(iotest.ErrReader(io.ErrUnexpectedEOF))); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("a source that was cut short: %v", err)
	}
	c.awaitUsed(0, before)

	stalled, feed := io.Pipe()
	failed := make(chan error)
	go func() {
		_, err := c.on(2).Put(c.ctx, "x", source(stalled))
		failed <- err
	}()
	_, err := feed.Write([]byte{1})
	must(t, err)
	if must(t, c.on(0).Reclaim(c.ctx)); c.usedPages(0) < before+100 {
		t.Fatal("a live upload was reclaimed")
	}
	c.Kill(2)
	c.awaitUsed(0, before) // by a sweep
	if feed.Close(); <-failed == nil {
		t.Error("a dead node completed its put")
	}
	c.want(1, "x", []byte("old"))
	c.check(1)
}

func TestAFullVolumeRefusesAPutAndRecovers(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 1, Format: host.FormatOptions{Size: 56 * size.MiB}})
	big := noise(1, 3*size.MiB)
	var stored int
	for ; ; stored++ {
		if _, err := c.on(0).Put(c.ctx, fmt.Sprint(stored), bytes.NewReader(big)); errors.Is(err, errs.ErrVolumeFull) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
	}
	must(t, c.on(0).Delete(c.ctx, "0"))
	c.put(0, "again", big)
	c.want(0, "again", big)
	c.check(stored)
}

func TestListsInOrderAcrossBatches(t *testing.T) {
	c := start(t, clustertest.Options{Nodes: 1})
	var want, got []blob.Entry
	for i := range 130 {
		want = append(want, blob.Entry{Name: fmt.Sprintf("p/%03d", i), Size: int64(i)})
	}
	for _, e := range append(want, blob.Entry{Name: "o"}, blob.Entry{Name: "q"}) {
		_, err := c.on(0).Create(c.ctx, e.Name, e.Size)
		must(t, err)
	}
	for entry, err := range c.on(0).List(c.ctx, "p/", "") {
		must(t, err)
		got = append(got, entry)
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %v", got)
	}
}

func TestStreamingSparesTheHotPages(t *testing.T) {
	for _, policy := range []string{"lru", host.DefaultPolicy} {
		t.Run(policy, func(t *testing.T) {
			c := start(t, clustertest.Options{Nodes: 1, Configure: func(_ int, c *host.Config) { c.PoolSize, c.Policy = 16*size.MiB, policy }})
			const hotPages = 1000
			c.put(0, "hot", noise(1, hotPages*payload))
			must(t, c.Nodes[0].Close()) // so that the hot pages are clean
			c.Restart(0)
			hot := c.open(0, "hot")
			misses := func() uint64 {
				before := c.Nodes[0].Stats().Snapshot().Counts[stats.DiskReads]
				for i := range int64(hotPages) {
					_, err := hot.ReadAt(c.ctx, make([]byte, 1), i*payload)
					must(t, err)
				}
				return c.Nodes[0].Stats().Snapshot().Counts[stats.DiskReads] - before
			}
			misses()
			big := noise(2, 24*size.MiB)
			c.put(0, "big", big)
			afterPut := misses()
			c.want(0, "big", big)
			if afterGet := misses(); afterPut > hotPages/10 || afterGet > hotPages/10 {
				t.Errorf("of %d hot pages a put evicted %d, and a get %d", hotPages, afterPut, afterGet)
			}
		})
	}
}
