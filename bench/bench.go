// Package bench is the command `tarn bench`, which measures Tarn on real nodes.
// docs/bench.md explains its flags and results.
//
// Each file here is one bench: its flags, its runs and its report. The
// measuring is done by the packages under internal:
//
//	compare.go    replacement policies     sweep, trial, workload, trace
//	paper.go      Cho's experiments        paper, trial
//	clients.go    row cache protocols      caching
//	reconnect.go  row cache revalidation   caching
//	blobs.go      the blob cache           blobs
//	load.go       tables beyond the pools  load
package bench

import (
	"errors"

	"github.com/spf13/cobra"
)

var errEmptyList = errors.New("a list is empty, so there is nothing to run")

// Command returns `tarn bench` with its subcommands. To run a bench from Go,
// give it flags with SetArgs, --json among them, and a writer with SetOut.
func Command() *cobra.Command {
	cmd := compareCommand()
	cmd.AddCommand(paperCommand(), clientsCommand(), reconnectCommand(), blobsCommand(), loadCommand())
	return cmd
}
