package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
)

func removeCommand() *cobra.Command {
	var request admin.RemoveRequest
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Free the slot, the spare blocks and the vote of a dead node",
		Long: `An expelled node keeps its slot in case it is only paused and writes again.
Remove takes your word that it cannot. Its pages are recovered first in any case.
A node that is still a member leaves with 'tarn drain'.`,
		Example: "  tarn remove n3 --confirm-dead",
		Args:    cobra.ExactArgs(1),
	}
	cluster := addConnectionFlags(cmd)
	cmd.Flags().BoolVar(&request.ConfirmDead, "confirm-dead", false, "its process has ended or its host is off; if it is only paused, data can be damaged")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request.Name = args[0]
		_, err := operate(cmd.Context(), cluster, admin.Remove, request)
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), request.Name, "is removed")
		}
		return err
	}
	return cmd
}
