package bench

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/load"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/size"
)

// By default the pools together hold a tenth of the largest load.
const (
	dataPerPool    = 10
	minDefaultPool = size.MiB
)

func loadCommand() *cobra.Command {
	var base load.Settings
	var rows []int
	cmd := &cobra.Command{
		Use:   "load",
		Short: "Load tables far larger than the pools, and compare time and memory",
		Long: `Load rows of 8-byte keys and 16-byte values into a temporary cluster in this
process, on a volume under $TMPDIR. Each load ends with a check of the volume.`,
		Example: `  tarn bench load
  tarn bench load --rows 200000 --random --batch 10 --clients 64 --pool-size 64MiB`,
		Args: cobra.NoArgs,
	}
	out, f := addOutputFlags(cmd), cmd.Flags()
	f.IntSliceVar(&rows, "rows", []int{1_000_000, 10_000_000}, "rows in each load")
	f.IntVar(&base.Nodes, "nodes", 3, "nodes in the cluster")
	f.IntVar(&base.Clients, "clients", 6, "loaders, each with a range of keys")
	f.IntVar(&base.Batch, "batch", 5000, "rows in a transaction")
	f.Var((*size.Bytes)(&base.PoolSize), "pool-size", "of each node (default: together a tenth of the largest load)")
	f.BoolVar(&base.Random, "random", false, "scatter the keys over the whole table")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return runLoad(cmd.Context(), base, rows, out) }
	return cmd
}

// runLoad fills a table for each number of rows, all with the same pools.
func runLoad(ctx context.Context, base load.Settings, rows []int, out *output) error {
	var runs []load.Settings
	for _, n := range slices.Sorted(slices.Values(rows)) { // the peak of memory is the process's, and only rises
		s := base
		s.Rows = n
		if err := s.Check(); err != nil {
			return err
		}
		if s.PoolSize == 0 {
			s.PoolSize = max(int64(slices.Max(rows)*load.RowSize/dataPerPool/s.Nodes), minDefaultPool)
		}
		runs = append(runs, s)
	}
	if err := out.prepare(); err != nil {
		return err
	}
	var results []load.Result
	for _, s := range runs {
		r, err := load.Run(ctx, s, out.progress())
		if err != nil {
			return err
		}
		if err := announce(out, r); err != nil {
			return err
		}
		results = append(results, r)
	}
	s := runs[0]
	return out.finish(&report.Report{
		Title:    "Loading a table",
		Summary:  fmt.Sprintf("%d nodes with pools of %s; %d clients; %d rows a transaction.", s.Nodes, size.Format(s.PoolSize), s.Clients, s.Batch),
		Settings: report.SettingsOf(runs),
		Sections: []report.Section{{Title: "Time and memory", Table: loadTable(results)}},
		Data:     report.DataOf(results),
	})
}

func loadTable(results []load.Result) report.Table {
	table := report.Table{Header: []string{"rows", "data", "in the pools", "seconds", "µs a row", "CPU µs a row", "peak memory", "aborts"}}
	for _, r := range results {
		inPools := min(float64(r.PoolSize)*float64(r.Nodes)/float64(r.DataBytes), 1)
		microsPerRow := func(seconds float64) string { return fixed(1e6*seconds/float64(r.Rows), 2) }
		table.Add(fmt.Sprint(r.Rows), size.Format(r.DataBytes), percent(inPools, 0), fixed(r.Seconds, 1),
			microsPerRow(r.Seconds), microsPerRow(r.CPUSeconds), size.Format(r.PeakMemory), fmt.Sprint(r.Aborts))
	}
	return table
}
