package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
)

func locksCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "locks",
		Short:   "Show which transactions hold locks and which wait",
		Example: "  tarn locks --addr 127.0.0.1:7400",
		Args:    cobra.NoArgs,
	}
	cluster, output := addConnectionFlags(cmd), addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		locks, err := operate(cmd.Context(), cluster, admin.GetLocks, admin.None{})
		if err != nil {
			return err
		}
		return show(output, locks, admin.PrintLocks)
	}
	return cmd
}
