package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/replacement"
)

func tuneCommand() *cobra.Command {
	var request admin.TuneRequest
	cmd := &cobra.Command{
		Use:   "tune NAME",
		Short: "Change a running node's replacement policy or pool size",
		Long: `Tune changes one node while it serves. Its cached pages stay, as far as they fit.
The change lasts until the node's process ends: put it in the configuration too.`,
		Example: "  tarn tune n2 --policy 1-dpl --pool-size 1GiB",
		Args:    cobra.ExactArgs(1),
	}
	cluster := addConnectionFlags(cmd)
	cmd.Flags().StringVar(&request.Policy, "policy", "", "one of "+strings.Join(replacement.Names(), ", "))
	cmd.Flags().Var((*size.Bytes)(&request.PoolSize), "pool-size", "the memory for cached pages")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request.Name = args[0]
		if request.PoolSize == 0 && (request.Policy == "" || cmd.Flags().Changed("pool-size")) {
			return usageError(cmd, errors.New("give a --policy, a --pool-size above 0, or both"))
		}
		now, err := operate(cmd.Context(), cluster, admin.Tune, request)
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "%s has policy %s and a pool of %v\n", request.Name, now.Policy, size.Bytes(now.PoolSize))
		}
		return err
	}
	return cmd
}
