// Tarn runs, operates and measures a shared-disk cluster.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench"
)

// version is set by the linker in a packaged build.
var version string

func main() {
	if err := rootCommand().ExecuteContext(untilSignalled()); err != nil {
		fmt.Fprintln(os.Stderr, "tarn:", err)
		os.Exit(1)
	}
}

// untilSignalled ends at the first SIGINT or SIGTERM, which asks the command to
// finish. A further Ctrl-C ends the process at once.
func untilSignalled() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		interrupted := false
		for s := range signals {
			if s == os.Interrupt && interrupted {
				os.Exit(128 + int(syscall.SIGINT))
			}
			interrupted = interrupted || s == os.Interrupt
			cancel(fmt.Errorf("stopped by a signal (%v): %w", s, context.Canceled))
		}
	}()
	return ctx
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "tarn",
		Short: "A shared-disk cluster with serializable transactions",
		Example: `  tarn bench
  tarn up --dir /tmp/tarn`,
		Version:       buildVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(
		// Running nodes.
		formatCommand(), certsCommand(), nodeCommand(), upCommand(),
		// Operating a cluster.
		statusCommand(), topCommand(), locksCommand(), tuneCommand(),
		drainCommand(), removeCommand(), growCommand(), backupCommand(),
		// Working on a volume at rest.
		checkCommand(), repairCommand(), restoreCommand(),
		// Using the data.
		putCommand(), getCommand(), deleteCommand(), scanCommand(), blobCommand(), cacheCommand(),
		bench.Command(),
	)
	explainArgs(root)
	return root
}

// group makes cmd the parent of commands, and refuses a word that is none of them.
func group(cmd *cobra.Command, commands ...*cobra.Command) *cobra.Command {
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	cmd.AddCommand(commands...)
	return cmd
}

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
}

// explainArgs makes a wrong number of arguments show the right form.
func explainArgs(cmd *cobra.Command) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return fmt.Errorf("%w; usage: %s", err, cmd.UseLine())
			}
			return nil
		}
	}
	for _, sub := range cmd.Commands() {
		explainArgs(sub)
	}
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}
