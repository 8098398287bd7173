package main

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/outfile"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/rpc"
)

func blobPutCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put NAME FILE",
		Short: "Store a file as a blob, replacing it atomically",
		Example: `  tarn blob put film film.mp4
  tar c photos | tarn blob put photos.tar -`,
	}
	return fromFile(cmd, func(t *transfer, name string, r io.Reader) error {
		_, err := t.db.PutBlob(t.ctx, name, r)
		return err
	})
}

func blobWriteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "write NAME FILE --offset SIZE",
		Short:   "Write a file into a blob, in place",
		Example: "  tarn blob write disk0 boot.img --offset 1MiB",
	}
	offset := requiredSize(cmd, "offset", "where the file's first byte goes")
	return fromFile(cmd, func(t *transfer, name string, r io.Reader) error {
		b, err := t.db.OpenBlob(t.ctx, name)
		if err == nil {
			_, err = io.CopyBuffer(io.NewOffsetWriter(b, int64(*offset)), r, make([]byte, rpc.MaxBlobRead))
		}
		return err
	})
}

func blobGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get NAME FILE",
		Short: "Fetch a blob into a file",
		Example: `  tarn blob get film copy.mp4 --cache ~/.cache/tarn
  tarn blob get photos.tar - | tar x`,
	}
	dir := cmd.Flags().String("cache", "", "keep a copy in the cache in `DIR`, and use it while it is current")
	area := addAreaFlag(cmd)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if *dir == "" && cmd.Flags().Changed("area") {
			return usageError(cmd, errors.New("--area needs --cache"))
		}
		return nil
	}
	return toFile(cmd, func(t *transfer, name string, w io.Writer) error {
		if progress.IsTerminal(cmd.ErrOrStderr()) {
			info, err := t.db.StatBlob(t.ctx, name)
			if err != nil {
				return err
			}
			t.showProgress(cmd, info.Size)
		}
		if *dir == "" {
			_, err := t.db.GetBlob(t.ctx, name, w)
			return err
		}
		cache, err := client.OpenBlobCache(*dir)
		if err != nil {
			return err
		}
		defer cache.Close()
		if *area == defaultArea {
			if err := cache.CreateArea(*area, defaultCapacity); err != nil && !errors.Is(err, client.ErrExists) {
				return err
			}
		}
		_, _, err = t.db.GetBlobCached(t.ctx, cache, *area, name, w)
		return err
	})
}

func blobReadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "read NAME FILE --offset SIZE --length SIZE",
		Short:   "Fetch part of a blob into a file",
		Example: "  tarn blob read disk0 - --offset 0 --length 512 | od -c",
	}
	offset, length := requiredSize(cmd, "offset", "the first byte"), requiredSize(cmd, "length", "the most bytes")
	return toFile(cmd, func(t *transfer, name string, w io.Writer) error {
		t.showProgress(cmd, int64(*length))
		b, err := t.db.OpenBlob(t.ctx, name)
		if err == nil {
			_, err = io.CopyBuffer(w, io.NewSectionReader(b, int64(*offset), int64(*length)), make([]byte, rpc.MaxBlobRead))
		}
		return err
	})
}

// fromFile makes cmd take NAME and FILE, where - is standard input.
func fromFile(cmd *cobra.Command, send func(t *transfer, name string, r io.Reader) error) *cobra.Command {
	cluster := addConnectionFlags(cmd)
	cmd.Args = cobra.ExactArgs(2)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file, err := openInput(args[1])
		if err != nil {
			return err
		}
		defer file.Close()
		total := int64(-1)
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			total = info.Size()
		}
		return cluster.transfer(cmd, func(t *transfer) error {
			t.showProgress(cmd, total)
			return send(t, args[0], transferSource{t, file})
		})
	}
	return cmd
}

// toFile makes cmd take NAME and FILE, where - is standard output.
func toFile(cmd *cobra.Command, fetch func(t *transfer, name string, w io.Writer) error) *cobra.Command {
	cluster := addConnectionFlags(cmd)
	cmd.Args = cobra.ExactArgs(2)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		produce := func(w io.Writer) error {
			return cluster.transfer(cmd, func(t *transfer) error { return fetch(t, args[0], t.writer(w)) })
		}
		if args[1] == "-" || args[1] == "/dev/stdout" {
			return produce(cmd.OutOrStdout())
		}
		return outfile.Write(args[1], produce)
	}
	return cmd
}
