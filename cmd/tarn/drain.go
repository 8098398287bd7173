package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/rpc"
)

func drainCommand() *cobra.Command {
	var request admin.DrainRequest
	cmd := &cobra.Command{
		Use:   "drain NAME",
		Short: "Make a node finish its transactions, leave the cluster and stop",
		Long: `Drain does to a node what SIGTERM does, and waits until it has left.
Unlike SIGTERM, it refuses if the node is the last one or the quorum needs it.`,
		Example: "  tarn drain n2",
		Args:    cobra.ExactArgs(1),
	}
	cluster := addConnectionFlags(cmd)
	cmd.Flags().BoolVar(&request.Force, "force", false, "drain it even so; voters that are down lose their vote")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request.Name = args[0]
		err := cluster.withPool(func(pool *rpc.Pool) error {
			return admin.DrainAndWait(cmd.Context(), pool, cluster.timeout, request)
		})
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), request.Name, "has left")
		}
		return err
	}
	return cmd
}
