package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench"
)

func init() { registerBench(benchPaperCommand) }

func benchPaperCommand() *cobra.Command {
	var o bench.PaperOptions
	cmd := &cobra.Command{
		Use:   "paper",
		Short: "Repeat the replacement paper's experiments, and judge its findings",
		Long: `Repeat the experiments of Cho's paper on up to 40 real nodes, with its 16 slow
disks and without lock caching, and say which of its eight findings hold.
The whole study is 170 runs of several seconds each.`,
		Example: "  tarn bench paper --quick --out report",
		Args:    cobra.NoArgs,
	}
	output := addOutputFlags(cmd)
	cmd.Flags().BoolVar(&o.Quick, "quick", false, "make only the 45 runs that the findings need, and shorter ones")
	cmd.Flags().BoolVar(&o.Adaptive, "adaptive", false, "also run the adaptive policy")
	cmd.Flags().IntVar(&o.Seed, "seed", 1, "seed of the workload")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return bench.Paper(cmd.Context(), o, output()) }
	return cmd
}
