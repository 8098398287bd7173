package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/progress"
)

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get TABLE KEY",
		Short: "Print the value of a row",
		Long:  "Prints the value of a row and a newline. On a terminal, a value with control characters is quoted.",
		Example: `  tarn get users ada
  tarn get photos ada --raw > ada.jpg`,
		Args: cobra.ExactArgs(2),
	}
	cluster := addConnectionFlags(cmd)
	raw := cmd.Flags().Bool("raw", false, "print the value's bytes and nothing else")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.run(cmd.Context(), func(ctx context.Context, db *client.Client) error {
			value, err := db.Get(ctx, args[0], []byte(args[1]))
			if errors.Is(err, client.ErrNotFound) {
				return fmt.Errorf("key %q %w in table %q", args[1], err, args[0])
			}
			if err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			switch {
			case *raw:
				_, err = out.Write(value)
			case progress.IsTerminal(out):
				_, err = fmt.Fprintln(out, printable(value))
			default:
				_, err = fmt.Fprintf(out, "%s\n", value)
			}
			return err
		})
	}
	return cmd
}
