package main

import (
	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/host"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check VOLUME",
		Short: "Verify a volume on which no node runs",
		Long: `Check reads a volume as recovery would leave it, and changes nothing.
It exits with 0 only if the volume is sound.`,
		Example: "  tarn check /tmp/tarn/volume",
		Args:    cobra.ExactArgs(1),
	}
	output := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		report, err := host.Check(cmd.Context(), args[0], cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		if err := show(output, report, host.PrintReport); err != nil {
			return err
		}
		return report.Err()
	}
	return cmd
}
