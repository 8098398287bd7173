package client

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/client/internal/area"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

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

// upload is the state of a PutBlob, over all its attempts.
type upload struct {
	name   string
	source io.Reader
	buffer []byte
	taken  int64 // from the source
	info   *tarnpb.BlobInfo
}

// rewind reports whether the source is, or can be put, back at its start.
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
	// The source is left untouched until the node's header has accepted the upload.
	header, _ := stream.Header()
	open := header != nil && stream.Send(&tarnpb.BlobPutRequest{Name: u.name}) == nil
	for ended := false; open && !ended; {
		n, err := u.source.Read(u.buffer)
		u.taken += int64(n)
		ended = err == io.EOF // an error that only wraps io.EOF is a failure
		if err != nil && !ended {
			return finalError{err}
		}
		open = stream.Send(&tarnpb.BlobPutRequest{Data: u.buffer[:n]}) == nil
	}
	if !open {
		// This tells why. CloseAndRecv would too, but closing the stream is what commits.
		return stream.RecvMsg(new(tarnpb.BlobInfo))
	}
	u.info, err = stream.CloseAndRecv()
	return unknownIfUnanswered(err)
}

// GetBlob writes one version of a blob to w, in constant memory, and resumes on
// another node if its own fails. If the rest of that version is gone by then,
// or is overwritten in place, it returns ErrChanged; w never gets a mix.
func (c *Client) GetBlob(ctx context.Context, name string, w io.Writer) (info BlobInfo, err error) {
	err = c.download(ctx, name, area.Version{}, describeInto(&info, name, w))
	return info, err
}

// describeInto begins a download to w by filling in info.
func describeInto(info *BlobInfo, name string, w io.Writer) area.Begin {
	return func(v area.Version) (io.Writer, error) {
		*info = BlobInfo{name, v.Size, v.ID, v.Version}
		return w, nil
	}
}

// download keeps the contract of area.Source.
func (c *Client) download(ctx context.Context, name string, held area.Version, begin area.Begin) error {
	if err := checkBlobName(name); err != nil {
		return err
	}
	d := download{name: name, begin: begin, version: held, have: held.Size}
	return c.callBlobs(ctx, d.attempt)
}

// download is the state of a GetBlob, over all its attempts.
type download struct {
	name    string
	begin   area.Begin
	version area.Version
	have    int64     // bytes of that version, which the node need not send
	w       io.Writer // nil until a node has told the version
}

func (d *download) attempt(ctx context.Context, blobs tarnpb.BlobsClient) error {
	stream, err := blobs.Get(ctx, &tarnpb.BlobGetRequest{Name: d.name, HeldId: d.version.ID, HeldVersion: d.version.Version, HeldBytes: d.have})
	if err != nil {
		return err
	}
	for {
		piece, err := stream.Recv()
		if err != nil {
			if d.w != nil && d.have == d.version.Size {
				return nil // with all the bytes here, it does not matter how the stream ended
			}
			return err
		}
		if info := piece.Info; info != nil {
			err = d.learn(area.Version{ID: info.Id, Version: info.Version, Size: info.Size})
		} else {
			d.have += int64(len(piece.Data))
			_, err = d.w.Write(piece.Data)
		}
		if err != nil {
			return finalError{err}
		}
	}
}

// learn takes in the version that a node is about to send.
func (d *download) learn(v area.Version) (err error) {
	switch {
	case d.w != nil && v == d.version:
		return nil
	case d.w != nil:
		return fmt.Errorf("blob %q %w while its transfer moved to another node; read it again", d.name, errs.ErrChanged)
	case v != d.version:
		d.version, d.have = v, 0
	}
	d.w, err = d.begin(v)
	return err
}
