package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench"
	"github.com/tarn-db/tarn/internal/size"
)

func init() { registerBench(benchLoadCommand) }

func benchLoadCommand() *cobra.Command {
	var o bench.LoadOptions
	cmd := &cobra.Command{
		Use:   "load",
		Short: "Load tables far larger than the pools, and compare time and memory",
		Long: `Load rows of 8-byte keys and 16-byte values into a temporary cluster in this
process, on a volume under $TMPDIR. Each load ends with a check of the volume.`,
		Example: `  tarn bench load
  tarn bench load --rows 200000 --random --batch 10 --clients 64 --pool-size 64MiB`,
		Args: cobra.NoArgs,
	}
	output := addOutputFlags(cmd)
	f := cmd.Flags()
	f.IntSliceVar(&o.Rows, "rows", []int{1_000_000, 10_000_000}, "rows in each load")
	f.IntVar(&o.Nodes, "nodes", 3, "nodes in the cluster")
	f.IntVar(&o.Clients, "clients", 6, "loaders, each with a range of keys")
	f.IntVar(&o.Batch, "batch", 5000, "rows in a transaction")
	f.Var((*size.Bytes)(&o.PoolSize), "pool-size", "of each node (default: together a tenth of the largest load)")
	f.BoolVar(&o.Random, "random", false, "scatter the keys over the whole table")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return bench.Load(cmd.Context(), o, output()) }
	return cmd
}
