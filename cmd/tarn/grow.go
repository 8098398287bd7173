package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/size"
)

func growCommand() *cobra.Command {
	var request admin.GrowRequest
	cmd := &cobra.Command{
		Use:   "grow",
		Short: "Enlarge the volume of a running cluster",
		Long: `Grow lengthens a volume that is a file. A block device must be enlarged first,
and every host must have seen that. Grow also rewrites both superblocks.`,
		Example: `  tarn grow --size 20GiB
  tarn grow`,
		Args: cobra.NoArgs,
	}
	cluster, output := addConnectionFlags(cmd), addOutputFlag(cmd)
	cmd.Flags().Var((*size.Bytes)(&request.Size), "size", "of the whole volume (default: all of the device)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		grown, err := operate(cmd.Context(), cluster, admin.Grow, request)
		if err != nil {
			return err
		}
		return show(output, grown, func(w io.Writer, v admin.Volume) {
			fmt.Fprintf(w, "the volume has %s for data\n", size.Format(int64(v.Pages)*int64(v.PageSize)))
		})
	}
	return cmd
}
