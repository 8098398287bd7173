package bench

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/load"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/size"
)

// LoadOptions describe loads of a table. All but PoolSize and Random are required.
type LoadOptions struct {
	Rows     []int // one load for each
	Nodes    int
	Clients  int
	Batch    int   // rows in a transaction
	PoolSize int64 // of each node; by default the pools together hold a tenth of the largest load
	Random   bool  // scatter the keys; otherwise each client's ascend
}

// Load fills tables of different sizes with the same pools, and compares the time and memory that it takes.
func Load(ctx context.Context, o LoadOptions, out Output) error {
	const maxRows, maxClients, minPool = 1 << 36, 1 << 12, size.MiB
	sizes := slices.Sorted(slices.Values(o.Rows)) // the peak of memory is the process's, and only rises
	switch {
	case len(sizes) == 0 || sizes[0] < 1 || sizes[len(sizes)-1] > maxRows:
		return fmt.Errorf("--rows must be from 1 to %d", maxRows)
	case o.Nodes < 1 || o.Nodes > load.MaxNodes:
		return fmt.Errorf("--nodes must be from 1 to %d", load.MaxNodes)
	case o.Clients < 1 || o.Clients > maxClients || o.Batch < 1:
		return fmt.Errorf("--clients must be from 1 to %d, and --batch at least 1", maxClients)
	}
	if err := out.prepare(); err != nil {
		return err
	}
	s := load.Settings{Nodes: o.Nodes, Clients: o.Clients, Batch: o.Batch, Random: o.Random}
	s.PoolSize = cmp.Or(o.PoolSize, max(int64(sizes[len(sizes)-1]*load.RowSize/10/o.Nodes), minPool))
	table := report.Table{Header: []string{"rows", "data", "in the pools", "seconds", "µs a row", "CPU µs a row", "peak memory", "aborts"}}
	for _, s.Rows = range sizes {
		r, err := load.Run(ctx, s, out.Progress)
		if err == nil && out.JSON {
			err = json.NewEncoder(out.Results).Encode(r)
		}
		if err != nil {
			return err
		}
		perRow := func(seconds float64) string { return fmt.Sprintf("%.2f", 1e6*seconds/float64(r.Rows)) }
		table.Rows = append(table.Rows, []string{
			fmt.Sprint(r.Rows), size.Format(r.DataBytes), fmt.Sprintf("%.0f%%", min(100*float64(s.PoolSize)*float64(s.Nodes)/float64(r.DataBytes), 100)),
			fmt.Sprintf("%.1f", r.Seconds), perRow(r.Seconds), perRow(r.CPUSeconds), size.Format(r.PeakMemory), fmt.Sprint(r.Aborts),
		})
	}
	return out.finish(table, &report.Report{
		Title:    "Loading a table",
		Summary:  fmt.Sprintf("%d nodes with pools of %s; %d clients; %d rows a transaction.", s.Nodes, size.Format(s.PoolSize), s.Clients, s.Batch),
		Sections: []report.Section{{Title: "Time and memory", Table: table}},
		Data:     table,
	})
}
