package backup

import (
	"bufio"
	"context"
	"slices"

	"google.golang.org/grpc"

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
