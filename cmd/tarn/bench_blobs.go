package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
)

func init() { registerBench(benchBlobsCommand) }

func benchBlobsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "blobs",
		Short:   "Compare reads of blobs with and without the client's cache",
		Example: "  tarn bench blobs --size 50MB --out report",
		Args:    cobra.NoArgs,
	}
	output, pool := addOutputFlags(cmd), size.Bytes(host.DefaultPoolSize)
	sizes := cmd.Flags().StringSlice("size", nil, "sizes of the blobs (default 1MB,10MB,25MB,50MB)")
	rounds := cmd.Flags().Int("rounds", 5, "rounds of four reads each way; the median counts")
	cmd.Flags().Var(&pool, "pool-size", "the node's pool; blobs that do not fit are read from its disk")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		o := bench.BlobOptions{Rounds: *rounds, PoolSize: int64(pool)}
		for _, text := range *sizes {
			n, err := size.Parse(text)
			if err != nil {
				return err
			}
			o.Sizes = append(o.Sizes, n)
		}
		return bench.Blobs(cmd.Context(), o, output())
	}
	return cmd
}
