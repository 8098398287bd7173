package node

import (
	"context"
	"io"
	"iter"

	"github.com/tarn-db/tarn/internal/blob"
)

// BlobInfo describes a blob. ID changes when the blob is replaced, and Version
// when it is written in place. Both are random: compare them only for equality.
type BlobInfo struct {
	Name        string
	Size        int64
	ID, Version uint64
}

func blobInfo(name string, info blob.Info) BlobInfo {
	return BlobInfo{name, info.Size, info.ID, info.Version}
}

// PutBlob makes all of r the blob's content, atomically and in constant memory.
// Like every call on blobs it runs transactions of its own, so do not make it
// inside Update or View.
func (n *Node) PutBlob(ctx context.Context, name string, r io.Reader) (BlobInfo, error) {
	info, err := n.host.Blobs().Put(ctx, name, r)
	return blobInfo(name, info), err
}

// GetBlob writes one version of a blob to w, even if the blob is replaced or
// deleted meanwhile. If it is written in place, GetBlob returns ErrChanged.
func (n *Node) GetBlob(ctx context.Context, name string, w io.Writer) (got BlobInfo, err error) {
	err = n.host.Blobs().Get(ctx, name, blob.Held{}, func(info blob.Info) (io.Writer, error) {
		got = blobInfo(name, info)
		return w, nil
	})
	return got, err
}

// CreateBlob makes a blob of size zeros, which take no space until written.
func (n *Node) CreateBlob(ctx context.Context, name string, size int64) (BlobInfo, error) {
	info, err := n.host.Blobs().Create(ctx, name, size)
	return blobInfo(name, info), err
}

// StatBlob describes a blob, or returns ErrNotFound.
func (n *Node) StatBlob(ctx context.Context, name string) (BlobInfo, error) {
	info, err := n.host.Blobs().Stat(ctx, name)
	return blobInfo(name, info), err
}

// DeleteBlob removes a blob, or returns ErrNotFound.
func (n *Node) DeleteBlob(ctx context.Context, name string) error {
	return n.host.Blobs().Delete(ctx, name)
}

// Blobs yields the blobs whose names begin with prefix, in order, with only
// their names and sizes. The list is no snapshot. An error ends it.
func (n *Node) Blobs(ctx context.Context, prefix string) iter.Seq2[BlobInfo, error] {
	return func(yield func(BlobInfo, error) bool) {
		for entry, err := range n.host.Blobs().List(ctx, prefix, "") {
			if !yield(BlobInfo{Name: entry.Name, Size: entry.Size}, err) {
				return
			}
		}
	}
}

// Blob reads and writes a blob in place. It is safe for concurrent use, and
// holds nothing that needs closing. Once the blob has been replaced or deleted,
// every call returns ErrChanged.
type Blob struct {
	ctx  context.Context
	blob blob.Blob
}

// OpenBlob opens an existing blob. The context governs all its calls, since the
// io interfaces take none.
func (n *Node) OpenBlob(ctx context.Context, name string) (*Blob, error) {
	b, _, err := n.host.Blobs().Open(ctx, name)
	if err != nil {
		return nil, err
	}
	return &Blob{ctx, b}, nil
}

// Size returns the present size.
func (b *Blob) Size() (int64, error) { return b.blob.Size(b.ctx) }

// ReadAt implements io.ReaderAt.
func (b *Blob) ReadAt(p []byte, off int64) (int, error) { return b.blob.ReadAt(b.ctx, p, off) }

// WriteAt implements io.WriterAt. The blob grows as needed. The write is durable
// when it returns, and atomic for each aligned 4 KiB block.
func (b *Blob) WriteAt(p []byte, off int64) (int, error) { return b.blob.WriteAt(b.ctx, p, off) }

// Truncate sets the size. If it is interrupted, the size may lie between the old and the new.
func (b *Blob) Truncate(size int64) error { return b.blob.Truncate(b.ctx, size) }
