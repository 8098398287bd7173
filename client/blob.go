package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"unicode/utf8"

	"github.com/tarn-db/tarn/internal/errs"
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
		var after string // where to go on, should the node fail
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
				switch {
				case errors.Is(err, io.EOF):
					return nil
				case err != nil:
					return err
				case !yield(blobInfo(info), nil):
					return nil
				}
				after = info.Name
			}
		})
		if err != nil {
			yield(BlobInfo{}, err)
		}
	}
}
