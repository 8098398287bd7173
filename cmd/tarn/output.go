package main

import (
	"encoding/json"
	"io"

	"github.com/spf13/cobra"
)

// output is where a command reports, for people or with --json for programs.
type output struct {
	cmd  *cobra.Command
	json bool
}

func addOutputFlag(cmd *cobra.Command) *output {
	o := &output{cmd: cmd}
	cmd.Flags().BoolVar(&o.json, "json", false, "print JSON")
	return o
}

func show[T any](o *output, result T, forPeople func(io.Writer, T)) error {
	if o.json {
		return json.NewEncoder(o.cmd.OutOrStdout()).Encode(result)
	}
	forPeople(o.cmd.OutOrStdout(), result)
	return nil
}
