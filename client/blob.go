package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/tarn-db/tarn/client/internal/area"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// BlobInfo describes a blob. ID changes when the blob is replaced, and Version
// when it is written in place. Both are random: compare them only for equality.
type BlobInfo struct {
	Name        string
	Size        int64
	ID, Version uint64
}

func blobInfo(info *tarnpb.BlobInfo) BlobInfo {
	return BlobInfo{info.GetName(), info.GetSize(), info.GetId(), info.GetVersion()}
}

// checkBlobName refuses what protobuf cannot carry. The node checks the rest.
func checkBlobName(name string) error {
	if !utf8.ValidString(name) {
		return fmt.Errorf("%w: the blob name %q is not UTF-8", errs.ErrInvalid, name)
	}
	return nil
}

// finalError ends a call to callBlobs without blaming the node or trying another.
type finalError struct{ error }

// callBlobs runs f on a node, and again on another if that one fails.
func (c *Client) callBlobs(ctx context.Context, f func(context.Context, tarnpb.BlobsClient) error) error {
	var final finalError
	err := c.pool.Call(ctx, func(n *rpc.Node) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		if err := f(ctx, tarnpb.NewBlobsClient(n.Conn)); !errors.As(err, &final) {
			return err
		}
		return nil
	})
	if final.error != nil {
		return final.error
	}
	return err
}

// unaryBlobCall is a method of tarnpb.BlobsClient.
type unaryBlobCall[Request, Response any] func(tarnpb.BlobsClient, context.Context, Request, ...grpc.CallOption) (Response, error)

func askBlobs[Request, Response any](ctx context.Context, c *Client, call unaryBlobCall[Request, Response], request Request) (response Response, err error) {
	err = c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
		response, err = call(blobs, ctx, request)
		return err
	})
	return response, err
}

// changeBlobs is askBlobs for a call that must not run twice.
func changeBlobs[Request, Response any](ctx context.Context, c *Client, call unaryBlobCall[Request, Response], request Request) (response Response, err error) {
	err = c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
		var reached peer.Peer
		if response, err = call(blobs, ctx, request, grpc.Peer(&reached)); reached.Addr != nil {
			return unlessAnswered(err)
		}
		return err
	})
	return response, err
}

// unlessAnswered makes an unknown outcome of a change that was sent but got no answer.
func unlessAnswered(err error) error {
	s := status.Convert(err)
	switch code := s.Code(); {
	case code == codes.Canceled, code == codes.DeadlineExceeded, code == codes.Unavailable && len(s.Details()) == 0:
		return finalError{fmt.Errorf("%w: %w", errs.ErrOutcomeUnknown, rpc.FromStatus(err))}
	}
	return err
}

// CreateBlob makes a blob of size zeros, which take no space until written.
func (c *Client) CreateBlob(ctx context.Context, name string, size int64) (BlobInfo, error) {
	if err := checkBlobName(name); err != nil {
		return BlobInfo{}, err
	}
	info, err := changeBlobs(ctx, c, tarnpb.BlobsClient.Create, &tarnpb.BlobCreateRequest{Name: name, Size: size})
	return blobInfo(info), err
}

// StatBlob describes a blob, or returns ErrNotFound.
func (c *Client) StatBlob(ctx context.Context, name string) (BlobInfo, error) {
	if err := checkBlobName(name); err != nil {
		return BlobInfo{}, err
	}
	info, err := askBlobs(ctx, c, tarnpb.BlobsClient.Stat, &tarnpb.BlobName{Name: name})
	return blobInfo(info), err
}

// DeleteBlob removes a blob, or returns ErrNotFound.
func (c *Client) DeleteBlob(ctx context.Context, name string) error {
	if err := checkBlobName(name); err != nil {
		return err
	}
	_, err := changeBlobs(ctx, c, tarnpb.BlobsClient.Delete, &tarnpb.BlobName{Name: name})
	return err
}

// Blobs yields the blobs whose names begin with prefix, in order, with only
// their names and sizes. The list is no snapshot. An error ends it.
func (c *Client) Blobs(ctx context.Context, prefix string) iter.Seq2[BlobInfo, error] {
	return func(yield func(BlobInfo, error) bool) {
		var after string
		err := c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
			if err := checkBlobName(prefix); err != nil {
				return err
			}
			stream, err := blobs.List(ctx, &tarnpb.BlobListRequest{Prefix: prefix, After: after})
			if err != nil {
				return err
			}
			for {
				info, err := stream.Recv()
				if errors.Is(err, io.EOF) || err == nil && !yield(blobInfo(info), nil) {
					return nil
				} else if err != nil {
					return err
				}
				after = info.Name
			}
		})
		if err != nil {
			yield(BlobInfo{}, err)
		}
	}
}

// PutBlob makes all of r the blob's content, atomically and in constant memory.
// If the node fails meanwhile, it starts again on another, provided that r is
// an io.Seeker; if not, it returns ErrUnavailable and the blob is unchanged.
func (c *Client) PutBlob(ctx context.Context, name string, r io.Reader) (BlobInfo, error) {
	if err := checkBlobName(name); err != nil {
		return BlobInfo{}, err
	}
	u := upload{name: name, source: r, buffer: make([]byte, rpc.BlobPiece)}
	err := c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
		err := u.attempt(ctx, blobs)
		if err != nil && !errors.As(err, new(finalError)) && !u.rewind() {
			return finalError{rpc.FromStatus(err)}
		}
		return err
	})
	return blobInfo(u.info), err
}

type upload struct {
	name   string
	source io.Reader
	buffer []byte
	taken  int64 // from the source
	info   *tarnpb.BlobInfo
}

func (u *upload) rewind() bool {
	if seeker, ok := u.source.(io.Seeker); ok {
		if _, err := seeker.Seek(-u.taken, io.SeekCurrent); err == nil {
			u.taken = 0
		}
	}
	return u.taken == 0
}

func (u *upload) attempt(ctx context.Context, blobs tarnpb.BlobsClient) error {
	stream, err := blobs.Put(ctx)
	if err != nil {
		return err
	}
	accepted, _ := stream.Header() // CloseAndRecv tells why not
	open := accepted != nil && stream.Send(&tarnpb.BlobPutRequest{Name: u.name}) == nil
	for ended := false; open && !ended; {
		n, err := u.source.Read(u.buffer)
		u.taken += int64(n)
		if ended = err == io.EOF; err != nil && !ended { // an error that only wraps io.EOF is a failure
			return finalError{err}
		}
		open = stream.Send(&tarnpb.BlobPutRequest{Data: u.buffer[:n]}) == nil
	}
	if !open {
		// Not CloseAndRecv: closing the stream is what commits.
		return stream.RecvMsg(new(tarnpb.BlobInfo))
	}
	u.info, err = stream.CloseAndRecv()
	return unlessAnswered(err)
}

// GetBlob writes one version of a blob to w, in constant memory, and resumes on
// another node if its own fails. If the rest of that version is gone by then,
// or is overwritten in place, it returns ErrChanged; w never gets a mix.
func (c *Client) GetBlob(ctx context.Context, name string, w io.Writer) (info BlobInfo, err error) {
	err = c.download(ctx, name, area.Version{}, info.noting(name, w))
	return info, err
}

// noting returns a download's begin function that fills in info.
func (info *BlobInfo) noting(name string, w io.Writer) func(area.Version) (io.Writer, error) {
	return func(v area.Version) (io.Writer, error) {
		*info = BlobInfo{name, v.Size, v.ID, v.Version}
		return w, nil
	}
}

// download keeps the contract of area.Source.
func (c *Client) download(ctx context.Context, name string, held area.Version, begin func(area.Version) (io.Writer, error)) error {
	if err := checkBlobName(name); err != nil {
		return err
	}
	var w io.Writer // set once the version is
	got := held.Size
	take := func(piece *tarnpb.BlobPiece) (err error) {
		if info := piece.Info; info != nil {
			v := area.Version{ID: info.Id, Version: info.Version, Size: info.Size}
			if v != held && w != nil {
				return fmt.Errorf("blob %q %w while its transfer moved to another node; read it again", name, errs.ErrChanged)
			}
			if v != held {
				held, got = v, 0
			}
			if w == nil {
				w, err = begin(v)
			}
			return err
		}
		got += int64(len(piece.Data))
		_, err = w.Write(piece.Data)
		return err
	}
	return c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
		stream, err := blobs.Get(ctx, &tarnpb.BlobGetRequest{Name: name, HeldId: held.ID, HeldVersion: held.Version, HeldBytes: got})
		for err == nil {
			var piece *tarnpb.BlobPiece
			if piece, err = stream.Recv(); err == nil {
				if err := take(piece); err != nil {
					return finalError{err}
				}
			}
		}
		if w != nil && got == held.Size {
			return nil
		}
		return err
	})
}
