package main

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/rpc"
)

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put TABLE KEY VALUE",
		Short: "Write a row, creating its table if need be",
		Long:  "Writes a row, creating its table if need be. A VALUE of - is read from standard input, byte for byte.",
		Example: `  tarn put users ada 'Ada Lovelace'
  tarn put photos ada - < ada.jpg
  tarn put balances ada -- -5`,
		Args: cobra.ExactArgs(3),
	}
	cluster := addConnectionFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		value := []byte(args[2])
		if args[2] == "-" {
			// One byte over the limit is enough to have the value refused.
			if value, err = io.ReadAll(io.LimitReader(cmd.InOrStdin(), rpc.MaxValue+1)); err != nil {
				return err
			}
		}
		return cluster.run(cmd.Context(), func(ctx context.Context, db *client.Client) error {
			return db.Put(ctx, args[0], []byte(args[1]), value)
		})
	}
	return cmd
}
