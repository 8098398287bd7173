package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the nodes, the leader, and what to do about anything wrong",
		Example: "  tarn status --addr 127.0.0.1:7400",
		Args:    cobra.NoArgs,
	}
	cluster, output := addConnectionFlags(cmd), addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := operate(cmd.Context(), cluster, admin.GetStatus, admin.None{})
		if err != nil {
			return err
		}
		return show(output, status, admin.PrintStatus)
	}
	return cmd
}
