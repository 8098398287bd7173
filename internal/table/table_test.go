package table_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

func key(i int) []byte { return fmt.Appendf(nil, "%08d", i) }

// in adapts a function of the table "t" to a transaction. A writer makes the table if need be.
func in(fn func(*table.Table) error) func(*table.Tx) error {
	return func(tx *table.Tx) error {
		open := tx.Table
		if tx.Writable() {
			open = tx.EnsureTable
		}
		t, err := open("t")
		if err != nil {
			return err
		}
		return fn(t)
	}
}

// putRange writes the keys [first, end) with values of that size.
func putRange(first, end, size int) func(*table.Tx) error {
	return in(func(t *table.Table) (err error) {
		for i := first; i < end && err == nil; i++ {
			err = t.Put(key(i), make([]byte, size))
		}
		return err
	})
}

var deleteAll = in(func(t *table.Table) (err error) {
	scanErr := t.Scan(table.Range{KeysOnly: true, ForUpdate: true}, func(r table.Row) bool {
		err = t.Delete(r.Key)
		return err == nil
	})
	return errors.Join(scanErr, err)
})

func drop(tx *table.Tx) error { return tx.DropTable("t") }

func count(t *table.Table) (n int, err error) {
	err = t.Scan(table.Range{}, func(table.Row) bool { n++; return true })
	return n, err
}

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{})
	c.Update(0, putRange(0, 1, 1))
	var ended *table.Table
	c.View(0, in(func(rows *table.Table) error { ended = rows; return nil }))
	create := func(name string) func(*table.Tx) error {
		return func(tx *table.Tx) error { _, err := tx.CreateTable(name); return err }
	}
	for name, tc := range map[string]struct {
		readOnly bool
		do       func(*table.Tx) error
		want     error
	}{
		"empty key":         {do: in(func(t *table.Table) error { return t.Put(nil, nil) }), want: errs.ErrInvalid},
		"long key":          {do: in(func(t *table.Table) error { return t.Put(make([]byte, table.MaxKey+1), nil) }), want: errs.ErrTooLarge},
		"long value":        {do: putRange(1, 2, table.MaxValue+1), want: errs.ErrTooLarge},
		"long transaction":  {do: putRange(1, 1000, table.MaxValue), want: errs.ErrTooLarge},
		"empty name":        {do: create(""), want: errs.ErrInvalid},
		"control character": {do: create("a\nb"), want: errs.ErrInvalid},
		"long name":         {do: create(strings.Repeat("n", table.MaxName+1)), want: errs.ErrTooLarge},
		"taken name":        {do: create("t"), want: errs.ErrExists},
		"missing table":     {do: func(tx *table.Tx) error { return tx.DropTable("other") }, want: errs.ErrNoTable},
		"put in a view":     {readOnly: true, do: putRange(1, 2, 1), want: errs.ErrReadOnly},
		"drop in a view":    {readOnly: true, do: drop, want: errs.ErrReadOnly},
		"ended transaction": {do: func(*table.Tx) error { _, err := count(ended); return err }, want: errs.ErrTxDone},
		"dropped table": {want: errs.ErrNoTable, do: func(tx *table.Tx) error {
			return in(func(t *table.Table) error { return errors.Join(drop(tx), t.Delete(key(0))) })(tx)
		}},
	} {
		if err := c.Run(0)(t.Context(), !tc.readOnly, tc.do); !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", name, err, tc.want)
		}
	}
	if r := c.Check(); r.Tables != 1 || r.Rows != 1 {
		t.Errorf("the volume holds %+v, want the one row", r)
	}
}

func TestValuesOfEveryAwkwardLengthComeBack(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 2})
	longKey, random := bytes.Repeat([]byte{0xff}, table.MaxKey), make([]byte, table.MaxValue)
	_, _ = rand.NewChaCha8([32]byte{}).Read(random)
	for _, size := range []int{0, 308, 309, 310, 4070, 4071, 4072, 8133, 8134, 8135, table.MaxValue, 1} {
		c.Update(0, in(func(t *table.Table) error { return t.Put(longKey, random[:size]) }))
		c.View(1, in(func(rows *table.Table) error {
			got, _, err := rows.Get(longKey)
			if err == nil && !bytes.Equal(got, random[:size]) {
				t.Errorf("a value of %d bytes came back as %d others", size, len(got))
			}
			return err
		}))
	}
	if used := c.Check().UsedPages; used > 10 {
		t.Errorf("%d pages are in use for one short value", used)
	}
}

func TestCatalogListsOnlyUsersTables(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 2})
	var want []string
	for i := range 40 { // enough to split the catalog
		want = append(want, fmt.Sprintf("%0200d", i))
		c.Update(i%2, func(tx *table.Tx) error {
			_, errUser := tx.CreateTable(want[i])
			_, errSystem := tx.SystemTable("hidden")
			return errors.Join(errUser, errSystem)
		})
	}
	for _, name := range want[:35] {
		c.Update(0, func(tx *table.Tx) error { return tx.DropTable(name) })
	}
	c.Update(1, func(tx *table.Tx) error { return tx.Watch(want[39]) })
	c.View(0, func(tx *table.Tx) error {
		if got, err := tx.Tables(); err != nil || !slices.Equal(got, want[35:]) {
			t.Errorf("the tables are %q (%v)", got, err)
		}
		if _, err := tx.Table("hidden"); !errors.Is(err, errs.ErrNoTable) {
			t.Errorf("opening a system table: %v", err)
		}
		watched, err := tx.Table(want[39])
		if err == nil && !watched.Watched() {
			t.Error("another node does not know that the table is watched")
		}
		return err
	})
	c.Check()
}

func TestVersionsRiseAcrossDropAndCreate(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{})
	var last uint64
	rise := func(after string) {
		t.Helper()
		c.View(0, in(func(rows *table.Table) error {
			version, err := rows.Version(key(0), lock.Read)
			if version <= last {
				t.Errorf("after %s the version is %d, and was %d", after, version, last)
			}
			last = version
			return err
		}))
	}
	recreate := func(tx *table.Tx) error {
		return errors.Join(putRange(1, 2, 5000)(tx), drop(tx), putRange(0, 1, 1)(tx))
	}
	c.Update(0, putRange(0, 1, 1))
	rise("the first put")
	c.Update(0, recreate)
	rise("a drop")
	c.Update(0, in(func(t *table.Table) error { return t.EndEpochSoon(key(0)) }))
	for range 4 {
		c.Update(0, putRange(0, 1, 1))
		rise("a put")
	}
	c.Update(0, recreate)
	rise("a drop of a table that had used up its epoch")
	c.Check()
}

func TestAscendingKeysFillTheirPages(t *testing.T) {
	t.Parallel()
	const rows, streams, perPage = 6000, 3, 4040 / (15 + 8 + 17)
	for _, batch := range []int{10, 500} {
		c := storetest.Start(t, storetest.Options{})
		for first := 0; first < rows/streams; first += batch {
			for stream := range streams {
				c.Update(0, putRange(stream*rows+first, stream*rows+first+batch, 17))
			}
		}
		const notLeaves = 6 + 2*streams
		if fill := float64(rows/perPage) / float64(c.Check().UsedPages-notLeaves); fill < 0.9 {
			t.Errorf("batches of %d fill %.2f of each leaf", batch, fill)
		}
	}
}

func TestManyWritersAppendToOneLeaf(t *testing.T) {
	t.Parallel()
	const writers, rows = 24, 600
	c := storetest.Start(t, storetest.Options{Nodes: 3})
	var next atomic.Int64
	var group errgroup.Group
	for w := range writers {
		group.Go(func() (err error) {
			for i := int(next.Add(1)); i <= rows && err == nil; i = int(next.Add(1)) {
				err = c.Run(w%3)(t.Context(), true, putRange(i, i+1, 100))
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	if got := c.Check().Rows; got != rows {
		t.Errorf("%d rows are there, want %d", got, rows)
	}
}

func TestScansSeeNoPhantoms(t *testing.T) {
	t.Parallel()
	const writers, each = 6, 10
	c := storetest.Start(t, storetest.Options{Nodes: 3})
	var group errgroup.Group
	for w := range writers {
		group.Go(func() (err error) {
			for i := 0; i < each && err == nil; i++ {
				// Each row records how many its writer saw, so two with one number saw a phantom.
				err = c.Run(w%3)(t.Context(), true, in(func(rows *table.Table) error {
					n, err := count(rows)
					if err != nil {
						return err
					}
					return rows.Put(key(i*writers+w), append(key(n), make([]byte, 300)...))
				}))
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	seen := map[string]bool{}
	c.View(0, in(func(rows *table.Table) error {
		return rows.Scan(table.Range{}, func(r table.Row) bool { seen[string(r.Value)] = true; return true })
	}))
	if len(seen) != writers*each {
		t.Errorf("the writers saw %d different counts, want %d", len(seen), writers*each)
	}
}

func TestTwoNodesChangeOneLeafAtOnce(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 2})
	c.Update(0, putRange(0, 2, 1))
	c.Update(0, func(tx *table.Tx) error {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		// The inner transaction commits while the outer holds its neighbour.
		return errors.Join(putRange(0, 1, 2)(tx), c.Run(1)(ctx, true, putRange(1, 3, 3)))
	})
	var sizes []int
	c.View(1, in(func(rows *table.Table) error {
		sizes = nil
		return rows.Scan(table.Range{}, func(r table.Row) bool { sizes = append(sizes, len(r.Value)); return true })
	}))
	if !slices.Equal(sizes, []int{2, 3, 3}) {
		t.Errorf("the values have %v bytes", sizes)
	}
}

func TestFullVolumeStillDeletesAndIsUsedAgain(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 2, Pages: 200})
	fill := func(node, size int) (rows int) {
		for batch := 16; batch > 0; {
			if err := c.Run(node)(t.Context(), true, putRange(rows, rows+batch, size)); errors.Is(err, errs.ErrVolumeFull) {
				batch /= 2
			} else if rows += batch; err != nil {
				t.Fatal(err)
			}
		}
		return rows
	}
	first := fill(0, 1000)
	c.Update(1, putRange(0, 10, 1000))
	c.Update(1, func(tx *table.Tx) error { _, err := tx.SystemTable("receipts"); return err })
	c.Update(1, deleteAll)
	if again := fill(1, 1000); first < 400 || again < first {
		t.Errorf("%d rows fitted, and %d after deleting them", first, again)
	}
	c.Update(0, drop)
	if long := fill(1, 9000); long < 50 {
		t.Errorf("%d long values fit after a drop", long)
	}
	c.Update(1, drop)
	await.True(t, "the dropped table's pages are free", func() bool { return c.UsedPages() < 10 })
	c.Check()
}

func TestDeepTreeShrinksAndIsDropped(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{})
	grow := in(func(t *table.Table) (err error) {
		for i := 0; i < 100 && err == nil; i++ {
			err = t.Put(fmt.Appendf(nil, "%01024d", i), make([]byte, 500*(i%2)))
		}
		return err
	})
	c.Update(0, grow)
	full := c.UsedPages()
	c.Update(0, deleteAll)
	if left := c.UsedPages(); left > 10 {
		t.Errorf("%d of %d pages are left in an empty table", left, full)
	}
	c.Update(0, grow)
	c.Update(0, drop)
	await.True(t, "the dropped table's pages are free", func() bool { return c.UsedPages() == 5 })
	c.Check()
}

func BenchmarkGet(b *testing.B) {
	const rows, perTransaction = 1 << 20, 10
	c := storetest.Start(b, storetest.Options{Frames: 1 << 14})
	for first := 0; first < rows; first += 1 << 12 {
		c.Update(0, putRange(first, first+1<<12, 16))
	}
	keys := make([]byte, 0, 8<<16)
	for len(keys) < cap(keys) {
		keys = append(keys, key(rand.IntN(rows))...)
	}
	next, run := 0, c.Run(0)
	gets := in(func(t *table.Table) (err error) {
		for i := 0; i < perTransaction && err == nil; i, next = i+1, (next+8)%len(keys) {
			_, _, err = t.Get(keys[next : next+8])
		}
		return err
	})
	b.ReportAllocs()
	for b.Loop() {
		if err := run(b.Context(), false, gets); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*perTransaction), "ns/get")
}
