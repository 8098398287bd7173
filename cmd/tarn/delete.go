package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
)

func deleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete TABLE KEY",
		Short:   "Remove a row, if there is one",
		Example: "  tarn delete users ada",
		Args:    cobra.ExactArgs(2),
	}
	cluster := addConnectionFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.run(cmd.Context(), func(ctx context.Context, db *client.Client) error {
			return db.Delete(ctx, args[0], []byte(args[1]))
		})
	}
	return cmd
}
