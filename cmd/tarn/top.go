package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/rpc"
)

const clearScreen = "\x1b[H\x1b[2J"

func topCommand() *cobra.Command {
	var watch admin.Watch
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show live rates, transfers between nodes, and the most contended pages",
		Example: `  tarn top
  tarn top --count 1 --json`,
		Args: cobra.NoArgs,
	}
	cluster, output := addConnectionFlags(cmd), addOutputFlag(cmd)
	cmd.Flags().DurationVar(&watch.Interval, "interval", time.Second, "between screens")
	cmd.Flags().IntVar(&watch.Count, "count", 0, "stop after this many screens (default: run until Ctrl-C on a terminal, else 1)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		live := progress.IsTerminal(cmd.OutOrStdout())
		if !live && !cmd.Flags().Changed("count") {
			watch.Count = 1
		}
		watch.Timeout = cluster.timeout
		return cluster.withPool(func(pool *rpc.Pool) error {
			return watch.Run(cmd.Context(), pool, func(rates admin.Rates) error {
				return show(output, rates, func(w io.Writer, rates admin.Rates) {
					if live {
						fmt.Fprint(w, clearScreen)
					}
					admin.PrintRates(w, rates)
				})
			})
		})
	}
	return cmd
}
