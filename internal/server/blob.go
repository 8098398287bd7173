package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tarn-db/tarn/internal/blob"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// maxTransfers bounds the Puts and Gets in progress, and so their buffers.
const maxTransfers = 64

type blobService struct {
	tarnpb.UnimplementedBlobsServer
	server    *Server
	store     *blob.Store
	transfers chan struct{}
}

// ServeBlobs adds the Blobs service.
func (s *Server) ServeBlobs(store *blob.Store) {
	service := &blobService{server: s, store: store, transfers: make(chan struct{}, maxTransfers)}
	s.Register(&tarnpb.Blobs_ServiceDesc, service, security.Client)
}

// admitted runs fn if the node takes more work, and for as long as it serves.
func (s *blobService) admitted(ctx context.Context, fn func(context.Context) error) error {
	ctx, done, err := s.server.Admit(ctx)
	if err != nil {
		return err
	}
	defer done()
	return withCause(ctx, fn(ctx))
}

// transfer is admitted for a Put or a Get.
func (s *blobService) transfer(ctx context.Context, fn func(context.Context) error) error {
	select {
	case s.transfers <- struct{}{}:
		defer func() { <-s.transfers }()
		return s.admitted(ctx, fn)
	default:
		return fmt.Errorf("%w: the node is streaming its limit of %d blobs; try again shortly", errs.ErrOverloaded, maxTransfers)
	}
}

// inPlace is admitted for a call on a blob that the client has opened.
func (s *blobService) inPlace(ctx context.Context, name *tarnpb.BlobName, fn func(context.Context, blob.Blob) error) error {
	return s.admitted(ctx, func(ctx context.Context) error {
		b, _, err := s.store.Open(ctx, name.GetName())
		if err := blob.StillIs(name.GetId(), b.ID(), err); err != nil {
			return err
		}
		return fn(ctx, b)
	})
}

func blobInfo(name string, info blob.Info) *tarnpb.BlobInfo {
	return &tarnpb.BlobInfo{Name: name, Size: info.Size, Id: info.ID, Version: info.Version}
}

func (s *blobService) Put(stream tarnpb.Blobs_PutServer) error {
	return s.transfer(stream.Context(), func(ctx context.Context) error {
		// The header tells the client that it may start on its source, which it
		// may be unable to rewind for another node.
		if err := stream.SendHeader(nil); err != nil {
			return err
		}
		first, err := stream.Recv()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		info, err := s.store.Put(ctx, first.GetName(), &putReader{stream, first.GetData()})
		if err != nil {
			return err
		}
		return stream.SendAndClose(blobInfo(first.Name, info))
	})
}

type putReader struct {
	stream tarnpb.Blobs_PutServer
	unread []byte
}

func (r *putReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		request, err := r.stream.Recv()
		if err != nil {
			return 0, err
		}
		r.unread = request.Data
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (s *blobService) Get(r *tarnpb.BlobGetRequest, stream tarnpb.Blobs_GetServer) error {
	held := blob.Held{Stamp: blob.Stamp{ID: r.HeldId, Version: r.HeldVersion}, Bytes: r.HeldBytes}
	return s.transfer(stream.Context(), func(ctx context.Context) error {
		return s.store.Get(ctx, r.Name, held, func(info blob.Info) (io.Writer, error) {
			return getWriter{stream}, stream.Send(&tarnpb.BlobPiece{Info: blobInfo(r.Name, info)})
		})
	})
}

type getWriter struct{ stream tarnpb.Blobs_GetServer }

func (w getWriter) Write(p []byte) (n int, err error) {
	for piece := range slices.Chunk(p, rpc.BlobPiece) {
		if err := w.stream.Send(&tarnpb.BlobPiece{Data: piece}); err != nil {
			return n, err
		}
		n += len(piece)
	}
	return n, nil
}

func (s *blobService) Create(ctx context.Context, r *tarnpb.BlobCreateRequest) (*tarnpb.BlobInfo, error) {
	var info blob.Info
	err := s.admitted(ctx, func(ctx context.Context) (err error) {
		info, err = s.store.Create(ctx, r.Name, r.Size)
		return err
	})
	return blobInfo(r.Name, info), err
}

func (s *blobService) Stat(ctx context.Context, r *tarnpb.BlobName) (*tarnpb.BlobInfo, error) {
	var info blob.Info
	err := s.admitted(ctx, func(ctx context.Context) (err error) {
		info, err = s.store.Stat(ctx, r.Name)
		return blob.StillIs(r.Id, info.ID, err)
	})
	return blobInfo(r.Name, info), err
}

func (s *blobService) Delete(ctx context.Context, r *tarnpb.BlobName) (*tarnpb.Empty, error) {
	return &tarnpb.Empty{}, s.admitted(ctx, func(ctx context.Context) error { return s.store.Delete(ctx, r.Name) })
}

func (s *blobService) List(r *tarnpb.BlobListRequest, stream tarnpb.Blobs_ListServer) error {
	return s.admitted(stream.Context(), func(ctx context.Context) error {
		for entry, err := range s.store.List(ctx, r.Prefix, r.After) {
			if err == nil {
				err = stream.Send(&tarnpb.BlobInfo{Name: entry.Name, Size: entry.Size})
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *blobService) Read(ctx context.Context, r *tarnpb.BlobReadRequest) (*tarnpb.BlobPiece, error) {
	if r.Length < 0 || r.Length > rpc.MaxBlobRead {
		return nil, fmt.Errorf("%w: a read's length is from 0 to %d, not %d", errs.ErrInvalid, rpc.MaxBlobRead, r.Length)
	}
	piece := new(tarnpb.BlobPiece)
	return piece, s.inPlace(ctx, r.Blob, func(ctx context.Context, b blob.Blob) error {
		data := make([]byte, r.Length)
		n, err := b.ReadAt(ctx, data, r.Offset)
		piece.Data = data[:n]
		if err == io.EOF { //nolint:errorlint // as io.ReaderAt returns it
			return nil
		}
		return err
	})
}

func (s *blobService) Write(ctx context.Context, r *tarnpb.BlobWriteRequest) (*tarnpb.Empty, error) {
	return &tarnpb.Empty{}, s.inPlace(ctx, r.Blob, func(ctx context.Context, b blob.Blob) error {
		_, err := b.WriteAt(ctx, r.Data, r.Offset)
		return err
	})
}

func (s *blobService) Truncate(ctx context.Context, r *tarnpb.BlobTruncateRequest) (*tarnpb.Empty, error) {
	return &tarnpb.Empty{}, s.inPlace(ctx, r.Blob, func(ctx context.Context, b blob.Blob) error { return b.Truncate(ctx, r.Size) })
}
