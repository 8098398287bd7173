package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/outfile"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/size"
)

// defaultStall is how long a transfer may stand still if --timeout is not given.
const defaultStall = time.Minute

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
	return toFile(cmd, func(t *transfer, name string, w io.Writer) error {
		if progress.IsTerminal(cmd.ErrOrStderr()) {
			info, err := t.db.StatBlob(t.ctx, name)
			if err != nil {
				return err
			}
			t.show(cmd, info.Size)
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
		t.show(cmd, int64(*length))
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
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		file := os.Stdin
		if args[1] != "-" {
			if file, err = os.Open(args[1]); err != nil {
				return err
			}
			defer file.Close()
		}
		total := int64(-1)
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			total = info.Size()
		}
		return cluster.transfer(cmd, func(t *transfer) error {
			t.show(cmd, total)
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

// transfer is a command that may take any time, but may not stand still.
type transfer struct {
	ctx      context.Context
	db       *client.Client
	bar      *progress.Bar
	patience time.Duration
	watchdog *time.Timer
}

func (c *connection) transfer(cmd *cobra.Command, do func(*transfer) error) (err error) {
	t := &transfer{patience: defaultStall}
	if cmd.Flags().Changed("timeout") {
		t.patience = c.timeout
	}
	if t.db, err = c.dial(cmd.Context()); err != nil {
		return err
	}
	defer t.db.Close()
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	t.ctx, t.watchdog = ctx, time.AfterFunc(t.patience, cancel)
	defer t.watchdog.Stop()
	err = do(t)
	t.bar.Close()
	if err != nil && ctx.Err() != nil && cmd.Context().Err() == nil {
		return fmt.Errorf("gave up after %v without progress (see --timeout and tarn status): %w", t.patience, err)
	}
	return err
}

func (t *transfer) show(cmd *cobra.Command, total int64) {
	if total < 0 || total >= size.MiB {
		t.bar = progress.NewBytes(cmd.ErrOrStderr(), cmd.Name(), total)
	}
}

// local does I/O on this host, for whose slowness the cluster is not blamed.
func (t *transfer) local(do func([]byte) (int, error), p []byte) (int, error) {
	t.watchdog.Stop()
	defer t.watchdog.Reset(t.patience)
	n, err := do(p)
	t.bar.Add(int64(n))
	return n, err
}

func (t *transfer) writer(w io.Writer) io.Writer { return transferSink{t, w} }

type transferSink struct {
	*transfer
	w io.Writer
}

func (s transferSink) Write(p []byte) (int, error) { return s.local(s.w.Write, p) }

type transferSource struct {
	*transfer
	file *os.File
}

func (s transferSource) Read(p []byte) (int, error) { return s.local(s.file.Read, p) }

// Seek lets a put start again on another node.
func (s transferSource) Seek(offset int64, whence int) (int64, error) {
	s.bar.Add(offset)
	return s.file.Seek(offset, whence)
}
