package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/daemon"
	"github.com/tarn-db/tarn/internal/settings"
)

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "node",
		Short: "Run a node",
		Long: `Node joins the cluster on a volume, or starts it. SIGTERM makes it leave cleanly.

Each flag is also a variable (--pool-size is TARN_POOL_SIZE) and a key of the
--config file. A flag beats a variable, and a variable the file.`,
		Example: `  tarn node --volume /tmp/volume --dir /tmp/n1
  tarn node --config /etc/tarn/tarn.yaml`,
		Args: cobra.NoArgs,
	}
	d := daemon.New(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := settings.Load(cmd.Flags(), os.Environ()); err != nil {
			return err
		}
		return d.Run(cmd.Context(), cmd.ErrOrStderr())
	}
	return cmd
}
