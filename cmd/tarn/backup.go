package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/size"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy a running cluster's data, as of one instant, to a file",
		Example: `  tarn backup monday.tarn
  tarn backup - | ssh vault 'cat > monday.tarn'`,
		Args: cobra.ExactArgs(1),
	}
	cluster := addConnectionFlags(cmd)
	force := cmd.Flags().Bool("force", false, "replace FILE if it exists")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := args[0]
		if path == "-" {
			if progress.IsTerminal(cmd.OutOrStdout()) {
				return errors.New("a backup is binary: name a file, or redirect the output")
			}
			_, err := cluster.backup(cmd, cmd.OutOrStdout())
			return err
		}
		var summary backup.Summary
		err := backup.Save(path, *force, func(w io.Writer) (err error) {
			summary, err = cluster.backup(cmd, w)
			return err
		})
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %d pages in %s\n", path, summary.Pages, size.Format(summary.Bytes))
		}
		return err
	}
	return cmd
}

// backup applies --timeout only to finding a node.
func (c *connection) backup(cmd *cobra.Command, w io.Writer) (summary backup.Summary, err error) {
	err = c.withPool(func(pool *rpc.Pool) error {
		var node *rpc.Node
		err := c.within(cmd.Context(), func(ctx context.Context) (err error) {
			node, err = pool.Pick(ctx)
			return err
		})
		if err != nil {
			return err
		}
		summary, err = backup.Fetch(cmd.Context(), node.Conn, w, cmd.ErrOrStderr())
		return err
	})
	return summary, err
}
