package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/host"
)

func repairCommand() *cobra.Command {
	var confirmed bool
	cmd := &cobra.Command{
		Use:   "repair VOLUME",
		Short: "Free all slots of a volume on which no node can start",
		Long: `Repair writes everything in the logs to its pages, and frees every slot.
It is needed only when dead nodes hold all the slots; otherwise a start recovers by itself.
A node that is only paused could damage the volume afterwards, so make sure that none is.`,
		Example: "  tarn repair /dev/disk/by-id/shared-disk --confirm-all-dead",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !confirmed {
				return errors.New("repair is safe only if every node's process has ended or its host is off: pass --confirm-all-dead once you know that")
			}
			if err := host.Repair(cmd.Context(), args[0]); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "all slots are free")
			return nil
		},
	}
	cmd.Flags().BoolVar(&confirmed, "confirm-all-dead", false, "no node of this volume is running or paused, on any host")
	return cmd
}
