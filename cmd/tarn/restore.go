package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
)

func restoreCommand() *cobra.Command {
	var o host.FormatOptions
	cmd := &cobra.Command{
		Use:   "restore FILE VOLUME",
		Short: "Make a new volume from a backup",
		Example: `  tarn restore monday.tarn /tmp/volume
  ssh vault cat monday.tarn | tarn restore - /dev/disk/by-id/new-disk`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := openInput(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			o.Progress = cmd.ErrOrStderr()
			id, g, err := host.Restore(cmd.Context(), file, args[1], o)
			if err == nil {
				printVolume(cmd, id, g)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.Var((*size.Bytes)(&o.Size), "size", "of the whole volume (default: all of the device, or a file like the original)")
	flags.IntVar(&o.Slots, "slots", 0, "the most nodes at once (default: as in the original)")
	flags.Var((*size.Bytes)(&o.LogSize), "log-size", "of each slot's log (default: as in the original)")
	flags.BoolVar(&o.Force, "force", false, "destroy what the file or device holds")
	return cmd
}
