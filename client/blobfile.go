package client

import (
	"context"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Blob reads and writes a blob in place, like a file. Each call is a round trip
// and nothing is buffered, so there is nothing to close. Once the blob has been
// replaced or deleted, every call returns ErrChanged.
//
// A write is durable when it returns, and atomic for each aligned 4 KiB block.
// Read, Write and Seek share an offset; the other methods may run concurrently.
type Blob struct {
	ctx    context.Context
	client *Client
	name   *tarnpb.BlobName
	offset int64
}

// OpenBlob opens an existing blob. The context governs all its calls, since the
// io interfaces take none.
func (c *Client) OpenBlob(ctx context.Context, name string) (*Blob, error) {
	info, err := c.StatBlob(ctx, name)
	if err != nil {
		return nil, err
	}
	return &Blob{ctx: ctx, client: c, name: &tarnpb.BlobName{Name: name, Id: info.ID}}, nil
}

// Size returns the present size.
func (b *Blob) Size() (int64, error) {
	info, err := askBlobs(b.ctx, b.client, tarnpb.BlobsClient.Stat, b.name)
	return info.GetSize(), err
}

// Truncate sets the size. If it is interrupted, the size may lie between the old and the new.
func (b *Blob) Truncate(size int64) error {
	_, err := changeBlobs(b.ctx, b.client, tarnpb.BlobsClient.Truncate, &tarnpb.BlobTruncateRequest{Blob: b.name, Size: size})
	return err
}

// nextPiece returns the start of p that one call moves, without splitting a block.
func nextPiece(p []byte, off int64) []byte {
	if len(p) <= rpc.MaxBlobRead {
		return p
	}
	return p[:rpc.MaxBlobRead-max(off, 0)%rpc.MaxBlobRead]
}

// ReadAt implements io.ReaderAt.
func (b *Blob) ReadAt(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		want := nextPiece(p[n:], off)
		got, err := askBlobs(b.ctx, b.client, tarnpb.BlobsClient.Read, &tarnpb.BlobReadRequest{Blob: b.name, Offset: off, Length: int64(len(want))})
		if err != nil {
			return n, err
		}
		n += copy(want, got.Data)
		if len(got.Data) < len(want) {
			return n, io.EOF
		}
		off += int64(len(want))
	}
	return n, nil
}

// WriteAt implements io.WriterAt. The blob grows as needed.
func (b *Blob) WriteAt(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		piece := nextPiece(p[n:], off)
		if _, err := changeBlobs(b.ctx, b.client, tarnpb.BlobsClient.Write, &tarnpb.BlobWriteRequest{Blob: b.name, Offset: off, Data: piece}); err != nil {
			return n, err
		}
		n, off = n+len(piece), off+int64(len(piece))
	}
	return n, nil
}

// Read implements io.Reader. GetBlob is faster for a whole blob.
func (b *Blob) Read(p []byte) (int, error) {
	n, err := b.ReadAt(p, b.offset)
	b.offset += int64(n)
	return n, err
}

// Write implements io.Writer.
func (b *Blob) Write(p []byte) (int, error) {
	n, err := b.WriteAt(p, b.offset)
	b.offset += int64(n)
	return n, err
}

// Seek implements io.Seeker.
func (b *Blob) Seek(offset int64, whence int) (int64, error) {
	var base int64
	var err error
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		base = b.offset
	case io.SeekEnd:
		base, err = b.Size()
	default:
		err = fmt.Errorf("%w: whence %d", errs.ErrInvalid, whence)
	}
	if err == nil && base+offset < 0 {
		err = fmt.Errorf("%w: a seek to offset %d", errs.ErrInvalid, base+offset)
	}
	if err == nil {
		b.offset = base + offset
	}
	return b.offset, err
}
