package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/size"
)

// requiredSize adds a flag for a size that has no default.
func requiredSize(cmd *cobra.Command, name, usage string) *size.Bytes {
	value := new(size.Bytes)
	cmd.Flags().Var(value, name, usage+" (required)")
	cobra.CheckErr(cmd.MarkFlagRequired(name))
	return value
}

// openInput opens a FILE argument, where - is standard input. The caller closes it.
func openInput(path string) (*os.File, error) {
	if path == "-" {
		return os.Stdin, nil
	}
	return os.Open(path)
}
