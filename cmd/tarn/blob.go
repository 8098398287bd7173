package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/size"
)

func blobCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "blob",
		Short: "Store and fetch large objects",
		Example: `  tarn blob put film film.mp4
  tarn blob get film copy.mp4 --cache ~/.cache/tarn`,
	}, blobPutCommand(), blobGetCommand(), blobWriteCommand(), blobReadCommand(),
		blobCreateCommand(), blobTruncateCommand(), blobStatCommand(), blobListCommand(), blobDeleteCommand())
}

// onBlob makes cmd run do, within --timeout, on the blob that is its one argument.
func onBlob(cmd *cobra.Command, do func(ctx context.Context, db *client.Client, name string) error) *cobra.Command {
	cluster := addConnectionFlags(cmd)
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.run(cmd.Context(), func(ctx context.Context, db *client.Client) error { return do(ctx, db, args[0]) })
	}
	return cmd
}

func blobCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "create NAME --size SIZE",
		Short:   "Make a blob of zeros, which take no space until written",
		Example: "  tarn blob create disk0 --size 1GiB",
	}
	length := requiredSize(cmd, "size", "the blob's size")
	return onBlob(cmd, func(ctx context.Context, db *client.Client, name string) error {
		_, err := db.CreateBlob(ctx, name, int64(*length))
		return err
	})
}

func blobTruncateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "truncate NAME --size SIZE",
		Short:   "Cut a blob short, or extend it with zeros",
		Example: "  tarn blob truncate disk0 --size 2GiB",
	}
	length := requiredSize(cmd, "size", "the new size")
	return onBlob(cmd, func(ctx context.Context, db *client.Client, name string) error {
		b, err := db.OpenBlob(ctx, name)
		if err != nil {
			return err
		}
		return b.Truncate(int64(*length))
	})
}

func blobDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete NAME", Short: "Delete a blob", Example: "  tarn blob delete film"}
	return onBlob(cmd, func(ctx context.Context, db *client.Client, name string) error { return db.DeleteBlob(ctx, name) })
}

type blobJSON struct {
	Name    string `json:"name"`
	Size    int64  `json:"size"`
	ID      string `json:"id,omitempty"`
	Version string `json:"version,omitempty"`
}

func blobStatCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stat NAME", Short: "Print a blob's size, id and version", Example: "  tarn blob stat film --json"}
	output := addOutputFlag(cmd)
	return onBlob(cmd, func(ctx context.Context, db *client.Client, name string) error {
		info, err := db.StatBlob(ctx, name)
		if err != nil {
			return err
		}
		b := blobJSON{Name: name, Size: info.Size, ID: fmt.Sprintf("%016x", info.ID), Version: fmt.Sprintf("%016x", info.Version)}
		return show(output, b, func(w io.Writer, b blobJSON) {
			fmt.Fprintf(w, "size     %d (%s)\nid       %s\nversion  %s\n", b.Size, size.Format(b.Size), b.ID, b.Version)
		})
	})
}

func blobListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [PREFIX]",
		Short:   "List blobs and their sizes",
		Example: "  tarn blob list films/",
		Args:    cobra.MaximumNArgs(1),
	}
	cluster := addConnectionFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print a JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		prefix := ""
		if len(args) > 0 {
			prefix = args[0]
		}
		return cluster.transfer(cmd, func(t *transfer) error {
			out := t.writer(cmd.OutOrStdout())
			for info, err := range t.db.Blobs(t.ctx, prefix) {
				if err != nil {
					return err
				}
				if *asJSON {
					err = json.NewEncoder(out).Encode(blobJSON{Name: info.Name, Size: info.Size})
				} else {
					_, err = fmt.Fprintf(out, "%10s  %s\n", size.Format(info.Size), printable([]byte(info.Name)))
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	return cmd
}
