package backup

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/outfile"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
	"github.com/tarn-db/tarn/internal/volume"
)

const chunkSize = 256 << 10

// Service is a node's tarn.v1.Backups.
type Service struct {
	tarnpb.UnimplementedBackupsServer
	Admit  func(context.Context) (_ context.Context, done func(), _ error)
	Run    table.Runner
	Volume *volume.Volume
}

// Backup implements tarnpb.BackupsServer.
func (s *Service) Backup(_ *tarnpb.BackupRequest, stream grpc.ServerStreamingServer[tarnpb.BackupChunk]) error {
	ctx, done, err := s.Admit(stream.Context())
	if err != nil {
		return err
	}
	defer done()
	if err := s.Volume.Refresh(); err != nil {
		return err
	}
	g := s.Volume.Geometry
	g.Pages = s.Volume.PageCount()
	w := bufio.NewWriterSize(chunkWriter{stream}, chunkSize)
	if err := Write(ctx, w, s.Run, g); err != nil {
		return err
	}
	return w.Flush()
}

type chunkWriter struct {
	stream grpc.ServerStreamingServer[tarnpb.BackupChunk]
}

func (w chunkWriter) Write(p []byte) (n int, err error) {
	for chunk := range slices.Chunk(p, chunkSize) {
		if err := w.stream.Send(&tarnpb.BackupChunk{Data: chunk}); err != nil {
			return n, err
		}
		n += len(chunk)
	}
	return n, nil
}

// Fetch has a node take a backup, and verifies it on its way to w.
func Fetch(ctx context.Context, node grpc.ClientConnInterface, w, terminal io.Writer) (Summary, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := tarnpb.NewBackupsClient(node).Backup(ctx, &tarnpb.BackupRequest{})
	if err != nil {
		return Summary{}, rpc.FromStatus(err)
	}
	return Verify(ctx, io.TeeReader(&chunkReader{stream: stream}, w), terminal)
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
