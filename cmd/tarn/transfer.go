package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/size"
)

// defaultStall is how long a transfer may stand still if --timeout is not given.
const defaultStall = time.Minute

// transfer is a command that may take any time, but may not stand still.
type transfer struct {
	ctx      context.Context
	db       *client.Client
	bar      *progress.Bar
	patience time.Duration
	watchdog *time.Timer
}

// transfer connects and calls do. It gives up once no bytes have moved for --timeout.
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

// showProgress draws a bar, unless the transfer is known to be small. A total of -1 is unknown.
func (t *transfer) showProgress(cmd *cobra.Command, total int64) {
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

// transferSink and transferSource are the local ends of a transfer.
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
	s.bar.Add(offset) // a put only ever seeks back from where it is
	return s.file.Seek(offset, whence)
}
