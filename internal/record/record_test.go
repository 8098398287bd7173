package record_test

import (
	"context"
	"encoding/binary"
	"errors"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

var le = binary.LittleEndian

// in adapts a function of the file "f" to a transaction.
func in(d *record.Directory, fn func(*record.File) error) func(*table.Tx) error {
	return func(tx *table.Tx) error {
		f, err := d.Open(tx, "f")
		if err != nil {
			return err
		}
		return fn(&f)
	}
}

func create(t testing.TB, c *storetest.Cluster, node int, s record.Shape) {
	t.Helper()
	if err := c.Records(node).Create(t.Context(), c.Run(node), "f", s); err != nil {
		t.Fatal(err)
	}
}

func add(f *record.File, n, amount uint64) error {
	var r [8]byte
	if err := f.ReadForUpdate(n, r[:]); err != nil {
		return err
	}
	return f.Write(n, le.AppendUint64(nil, le.Uint64(r[:])+amount))
}

func read(t *testing.T, c *storetest.Cluster, node int, n uint64) (uint64, error) {
	var r [8]byte
	err := c.Run(node)(t.Context(), false, in(c.Records(node), func(f *record.File) error { return f.Read(n, r[:]) }))
	return le.Uint64(r[:]), err
}

func TestNodesShareAFileThatSpansExtents(t *testing.T) {
	t.Parallel()
	const pages, rounds = space.ExtentPages + 10, 20
	c := storetest.Start(t, storetest.Options{Nodes: 3, Pages: record.VolumePages(pages)})
	create(t, c, 0, record.Shape{Size: 8, Count: 2 * pages, PerPage: 2})
	records := []uint64{0, 1, 2*pages - 1}
	var group errgroup.Group
	for node := range 3 {
		group.Go(func() (err error) {
			for i := 0; i < rounds && err == nil; i++ {
				err = c.Run(node)(t.Context(), true, in(c.Records(node), func(f *record.File) error {
					n := records[(i+node)%3]
					// The second addition reads the first.
					return errors.Join(f.Prefetch([]record.Want{{Record: n, Mode: lock.Write}}), add(f, n, 1), add(f, n, 1))
				}))
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	for _, n := range records {
		if got, err := read(t, c, 1, n); got != 2*rounds || err != nil {
			t.Errorf("record %d is %d (%v), want %d", n, got, err, 2*rounds)
		}
	}
	if files := c.Check().RecordFiles; files != 1 {
		t.Errorf("the check counts %d files", files)
	}
}

func TestBadInputIsRefused(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Pages: 300})
	create(t, c, 0, record.Shape{Size: 8, Count: 10})
	d, ctx := c.Records(0), t.Context()
	use := func(writable bool, fn func(*record.File) error) error { return c.Run(0)(ctx, writable, in(d, fn)) }
	for name, tc := range map[string]struct{ got, want error }{
		"taken name":      {d.Create(ctx, c.Run(0), "f", record.Shape{Size: 8, Count: 10}), errs.ErrExists},
		"no records":      {d.Create(ctx, c.Run(0), "g", record.Shape{Size: 8}), errs.ErrInvalid},
		"long record":     {d.Create(ctx, c.Run(0), "g", record.Shape{Size: 5000, Count: 1}), errs.ErrTooLarge},
		"crowded page":    {d.Create(ctx, c.Run(0), "g", record.Shape{Size: 8, Count: 1, PerPage: 600}), errs.ErrTooLarge},
		"huge file":       {d.Create(ctx, c.Run(0), "g", record.Shape{Size: 4000, Count: 1<<64 - 1}), errs.ErrVolumeFull},
		"missing file":    {d.Drop(ctx, c.Run(0), "g"), errs.ErrNoTable},
		"past the end":    {use(true, func(f *record.File) error { return add(f, 10, 1) }), errs.ErrInvalid},
		"wrong size":      {use(true, func(f *record.File) error { return f.Write(0, make([]byte, 9)) }), errs.ErrInvalid},
		"write in a view": {use(false, func(f *record.File) error { return add(f, 0, 1) }), errs.ErrReadOnly},
	} {
		if !errors.Is(tc.got, tc.want) {
			t.Errorf("%s: got %v, want %v", name, tc.got, tc.want)
		}
	}
	c.Check()
}

func TestAnotherNodeNoticesADropAndANewFile(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 3, Pages: 200})
	create(t, c, 0, record.Shape{Size: 8, Count: 100, PerPage: 1})
	for node := range 3 {
		c.Update(node, in(c.Records(node), func(f *record.File) error { return add(f, 5, 1) }))
	}
	if err := c.Records(0).Drop(t.Context(), c.Run(0), "f"); err != nil {
		t.Fatal(err)
	}
	if _, err := read(t, c, 1, 5); !errors.Is(err, errs.ErrNoTable) {
		t.Errorf("reading a dropped file: %v", err)
	}
	create(t, c, 0, record.Shape{Size: 8, Count: 200, PerPage: 2}) // fits only in the pages of the first
	for _, n := range []uint64{5, 199} {
		if got, err := read(t, c, 2, n); got != 0 || err != nil {
			t.Errorf("record %d of the new file is %d (%v)", n, got, err)
		}
	}
	c.Check()
}

func TestInterruptedWorkIsFinishedByTheSameCall(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{})
	cutOff := func() table.Runner {
		left := 2
		return func(ctx context.Context, writable bool, fn func(*table.Tx) error) error {
			if left--; left < 0 {
				return errs.ErrClosed
			}
			return c.Run(0)(ctx, writable, fn)
		}
	}
	d, shape := c.Records(0), record.Shape{Size: 8, Count: 600, PerPage: 1}
	for _, interrupted := range []func() error{
		func() error { return d.Create(t.Context(), cutOff(), "f", shape) },
		func() error { return d.Drop(t.Context(), cutOff(), "f") },
	} {
		if err := interrupted(); !errors.Is(err, errs.ErrClosed) {
			t.Fatalf("the work was not cut off: %v", err)
		}
		if _, err := read(t, c, 0, 599); !errors.Is(err, errs.ErrNoTable) {
			t.Errorf("reading half a file: %v", err)
		}
		create(t, c, 0, shape)
		if got, err := read(t, c, 0, 0); got != 0 || err != nil {
			t.Errorf("record 0 of a new file is %d (%v)", got, err)
		}
		c.Update(0, in(d, func(f *record.File) error { return add(f, 0, 1) }))
	}
	c.Check()
}

func TestLocalRegionsBecomePages(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{})
	create(t, c, 0, record.Shape{Size: 8, Count: 100, PerPage: 10})
	d := record.NewDirectory([]record.Region{{File: "f", First: 15, Last: 39}, {File: "f", First: 90, Last: 1000}, {File: "g", Last: 9}})
	c.View(0, in(d, func(*record.File) error { return nil }))
	local := 0
	for p := range page.ID(1000) {
		if d.Local(p) {
			local++
		}
	}
	if local != 4 {
		t.Errorf("%d pages are local, want 4", local)
	}
}

// BenchmarkHit reads records of cached pages, 100 a transaction.
func BenchmarkHit(b *testing.B) {
	const pages, perPage, perTransaction = 256, 200, 100
	c := storetest.Start(b, storetest.Options{})
	create(b, c, 0, record.Shape{Size: 16, Count: pages * perPage, PerPage: perPage})
	var r [16]byte
	var n uint64
	left := b.N
	run, reads := c.Run(0), in(c.Records(0), func(f *record.File) (err error) {
		for i := 0; i < perTransaction && err == nil; i++ {
			n = (n + 7919) % (pages * perPage)
			err = f.Read(n, r[:])
		}
		return err
	})
	b.ReportAllocs()
	for b.ResetTimer(); left > 0; left -= perTransaction {
		if err := run(b.Context(), false, reads); err != nil {
			b.Fatal(err)
		}
	}
}
