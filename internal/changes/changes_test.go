package changes_test

import (
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/tarn-db/tarn/internal/changes"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
)

func TestLogHasEveryChangeUntilItForgets(t *testing.T) {
	ctx, nodes := clustertest.Context(t), clustertest.Start(t, clustertest.Options{Nodes: 2}).Nodes
	write := func(node int, name string, rows int) (ids map[rowid.ID]int) {
		clustertest.Must(t, nodes[node].Run(ctx, true, func(tx *table.Tx) error {
			ids = map[rowid.ID]int{}
			rowsOf, err := tx.EnsureTable(name)
			for i := 0; i < rows && err == nil; i++ {
				key := fmt.Append(nil, i)
				ids[rowid.Of(name, key)], err = 1, rowsOf.Put(key, nil)
			}
			return err
		}))
		return ids
	}
	reader := changes.NewReader(sched.System{}, nodes[1].Run)
	since := func(from rowid.Cursor) (map[rowid.ID]int, rowid.Cursor, error) {
		heads, err := reader.Heads(ctx, sched.System{}.Now())
		clustertest.Must(t, err)
		seen := map[rowid.ID]int{}
		return seen, heads.Cursor, reader.Since(ctx, from, heads, func(c rowid.Change) { seen[c.Row]++ })
	}

	write(0, "watched", 5)
	clustertest.Must(t, nodes[1].Run(ctx, true, func(tx *table.Tx) error { return tx.Watch("watched") }))
	var cursor rowid.Cursor
	// Each round fills every lane further, to one side or the other of a chunk's end.
	for _, rows := range []int{23, 1, 25, 800} {
		want := map[rowid.ID]int{}
		write(0, "unwatched", 1)
		for i := range 2 * rowid.Lanes {
			for id := range write(i%2, "watched", rows) {
				want[id]++
			}
		}
		seen, next, err := since(cursor)
		if cursor = next; err != nil || !maps.Equal(seen, want) {
			t.Fatalf("commits of %d rows: saw %d rows, want %d (%v)", rows, len(seen), len(want), err)
		}
	}

	for range rowid.Lanes + 1 {
		write(0, "watched", 3200)
	}
	if _, _, err := since(cursor); !errors.Is(err, changes.ErrForgotten) {
		t.Errorf("after the ring has gone round: %v", err)
	}
}
