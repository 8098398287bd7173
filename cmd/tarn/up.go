package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/local"
	"github.com/tarn-db/tarn/internal/size"
)

func upCommand() *cobra.Command {
	c := local.Config{VolumeSize: host.DefaultVolumeSize}
	cmd := &cobra.Command{
		Use:   "up --dir DIR [-- NODE FLAGS]",
		Short: "Run a local cluster of separate processes",
		Long: `Up runs a cluster in the foreground, and formats its volume on first use.
Once all nodes serve it writes DIR/cluster.json, which it removes when it stops.
It restarts no node that dies.`,
		Example: `  tarn up --dir /tmp/tarn
  tarn up --dir /tmp/tarn --nodes 5 -- --policy lru --pool-size 64MiB`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
				return errors.New("only flags for the nodes may follow, after --")
			}
			if c.Dir == "" {
				return errors.New("name a directory for the cluster with --dir")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			c.NodeArgs, c.Out, c.Log = args, cmd.OutOrStdout(), cmd.ErrOrStderr()
			if c.Executable, err = os.Executable(); err != nil {
				return err
			}
			return local.Up(cmd.Context(), c)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&c.Dir, "dir", "", "for the volume, and the nodes' directories and logs")
	flags.IntVar(&c.Nodes, "nodes", 3, "how many")
	flags.IntVar(&c.Port, "port", 7400, "the first port; each node takes four")
	flags.BoolVar(&c.NBD, "nbd", false, "export blobs over NBD")
	flags.Var((*size.Bytes)(&c.VolumeSize), "size", "of the volume, a sparse file, on first use")
	return cmd
}
