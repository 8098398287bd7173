package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/outfile"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Fetch has a node take a backup, and verifies it on its way to w.
func Fetch(ctx context.Context, node grpc.ClientConnInterface, w, terminal io.Writer) (Summary, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := tarnpb.NewBackupsClient(node).Backup(ctx, &tarnpb.BackupRequest{})
	if err != nil {
		return Summary{}, rpc.FromStatus(err)
	}
	summary, err := Verify(ctx, io.TeeReader(&chunkReader{stream: stream}, w), terminal)
	if errors.Is(err, errs.ErrUnavailable) || errors.Is(err, errs.ErrLockTimeout) || errors.Is(err, errs.ErrOutcomeUnknown) {
		err = fmt.Errorf("the backup was cut short; take it again: %w", err)
	}
	return summary, err
}

// Save has fetch write a file that only its owner can read, and makes it
// durable. Until fetch has succeeded, what is at path stays as it is.
func Save(path string, replace bool, fetch func(io.Writer) error) error {
	old, err := os.Stat(path)
	if err == nil && !replace {
		return fmt.Errorf("%s %w: choose another name, or pass --force to replace it", path, errs.ErrExists)
	}
	if err == nil && !old.Mode().IsRegular() {
		return outfile.Write(path, fetch)
	}
	err = outfile.Write(path, func(w io.Writer) error {
		file := w.(*os.File)
		if err := file.Chmod(0o600); err != nil {
			return err
		}
		if err := fetch(file); err != nil {
			return err
		}
		return file.Sync()
	})
	if err != nil {
		return err
	}
	return device.SyncPath(filepath.Dir(path))
}

type chunkReader struct {
	stream grpc.ServerStreamingClient[tarnpb.BackupChunk]
	rest   []byte
}

func (r *chunkReader) Read(p []byte) (int, error) {
	for len(r.rest) == 0 {
		chunk, err := r.stream.Recv()
		if errors.Is(err, io.EOF) {
			return 0, io.EOF
		} else if err != nil {
			return 0, rpc.FromStatus(err)
		}
		r.rest = chunk.GetData()
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}
