package space_test

import (
	"errors"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

func alloc(t *testing.T, run table.Runner, n int) (pages []page.ID, err error) {
	err = run(t.Context(), true, func(tx *table.Tx) (err error) {
		pages, err = tx.Space().Alloc(n)
		return err
	})
	return pages, err
}

func TestNodesAllocateFromExtentsOfTheirOwn(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 3, Pages: 4 * space.ExtentPages})
	nodeOf := map[page.ID]int{}
	for i := range 9 {
		pages, err := alloc(t, c.Run(i%3), 2)
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range pages {
			if node, used := nodeOf[p/space.ExtentPages]; used && node != i%3 {
				t.Errorf("node %d got page %d from the extent of node %d", i%3, p, node)
			}
			nodeOf[p/space.ExtentPages] = i % 3
		}
	}
}

func TestEveryPageIsGivenOutOnce(t *testing.T) {
	t.Parallel()
	const pages = space.ExtentPages + 100
	c := storetest.Start(t, storetest.Options{Nodes: 3, Pages: pages})
	// Node 0 claims the first extent and falls silent. An abort keeps nothing.
	all, err := alloc(t, c.Run(0), 1)
	if err != nil {
		t.Fatal(err)
	}
	_ = c.Run(1)(t.Context(), true, func(tx *table.Tx) error {
		_, err := tx.Space().Alloc(50)
		return errors.Join(err, errors.New("rolled back"))
	})
	var got [4][]page.ID
	var group errgroup.Group
	for w := range got {
		group.Go(func() error {
			for n := 64; n > 0; {
				more, err := alloc(t, c.Run(1+w%2), n)
				if errors.Is(err, errs.ErrVolumeFull) {
					n /= 2
				} else if got[w] = append(got[w], more...); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	// A worker may have given up while another's failing attempt held the last pages.
	for more, err := alloc(t, c.Run(1), 1); err == nil; more, err = alloc(t, c.Run(1), 1) {
		all = append(all, more...)
	}
	all = slices.Concat(all, got[0], got[1], got[2], got[3])
	slices.Sort(all)
	if want := pages - int(space.FixedPages) - 1; len(all) != want || len(slices.Compact(slices.Clone(all))) != want {
		t.Fatalf("%d pages were given out, want %d different ones", len(all), want)
	}
	c.Update(0, func(tx *table.Tx) error { return tx.Space().Free(all[7]) })
	if again, err := alloc(t, c.Run(2), 1); err != nil || again[0] != all[7] {
		t.Errorf("after freeing page %d, a node got %v (%v)", all[7], again, err)
	}
}

func TestGrowthIsUsedByEveryNode(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 2, Pages: 100})
	if _, err := alloc(t, c.Run(1), 200); !errors.Is(err, errs.ErrVolumeFull) {
		t.Fatalf("taking more than there is: %v", err)
	}
	if _, err := c.Nodes[0].Grow(t.Context(), admin.GrowRequest{Size: c.Geometry.Size() + 300*page.MinSize}); err != nil {
		t.Fatal(err)
	}
	if _, err := alloc(t, c.Run(1), 200); err != nil {
		t.Error(err)
	}
}

func TestRunStepsOverMaps(t *testing.T) {
	run := space.Run{First: space.ExtentPages - 1}
	for i, want := range map[uint64]page.ID{0: 4095, 1: 4097, 4095: 8191, 4096: 8193} {
		if got := run.At(i); got != want {
			t.Errorf("page %d of the run is %d, want %d", i, got, want)
		}
	}
}
