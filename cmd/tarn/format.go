package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

func formatCommand() *cobra.Command {
	var o host.FormatOptions
	pageSize := size.Bytes(page.MinSize)
	cmd := &cobra.Command{
		Use:   "format VOLUME",
		Short: "Make a volume in a file or on a block device",
		Example: `  tarn format /tmp/volume --size 2GiB
  tarn format /dev/disk/by-id/shared-disk`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.PageSize, o.Progress = int(pageSize), cmd.ErrOrStderr()
			id, g, err := host.Format(cmd.Context(), args[0], o)
			if err != nil {
				return err
			}
			printVolume(cmd, id, g)
			return nil
		},
	}
	flags := cmd.Flags()
	flags.Var((*size.Bytes)(&o.Size), "size", "of the whole volume (default: all of the device, or a sparse file of 8GiB)")
	flags.Var(&pageSize, "page-size", "4KiB, 8KiB, 16KiB or 32KiB")
	flags.IntVar(&o.Slots, "slots", volume.DefaultSlots, "the most nodes at once, with some to spare for restarts; up to 64")
	flags.Var((*size.Bytes)(&o.LogSize), "log-size", "of each slot's log (default: up to 64MiB)")
	flags.BoolVar(&o.Force, "force", false, "destroy what the file or device holds")
	return cmd
}

func printVolume(cmd *cobra.Command, id volume.UUID, g volume.Geometry) {
	fmt.Fprintf(cmd.OutOrStdout(), "volume %s: %s for data in pages of %s, and %d slots with %s of log each\n",
		id, size.Format(g.Size()-g.PagesOffset()), size.Format(int64(g.PageSize)), g.Slots, size.Format(g.LogSize))
}
