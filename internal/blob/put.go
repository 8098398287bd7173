package blob

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/table"
)

// putStepBytes covers an index of a 4 KiB page. A step ends with its index,
// so that no lane waits for one that another lane is still making.
const putStepBytes = 2 << 20

// Put makes all of r the blob's content, atomically. Pages of zeros take no
// space. The volume needs room for the old content and the new together.
func (s *Store) Put(ctx context.Context, name string, r io.Reader) (info Info, err error) {
	if err := checkName(name); err != nil {
		return Info{}, err
	}
	u, unpin, err := s.beginUpload(ctx)
	if err != nil {
		return Info{}, err
	}
	size, err := u.receive(ctx, s, r)
	var old *ref
	if err == nil {
		err = s.withRoom(ctx, func(tx *table.Tx) error {
			c, err := openIn(uploading, tx, u.ref, reachRoot)
			if err == nil {
				info, old, err = publish(tx, c, name, size)
			}
			return err
		})
	}
	unpin()
	if errors.Is(err, errGone) {
		err = fmt.Errorf("%w: the node lost its place in the cluster during the upload; put the blob again", errs.ErrUnavailable)
	}
	if err != nil {
		s.tryDiscard(ctx, &u.ref)
		return Info{}, err
	}
	s.tryDiscard(ctx, old)
	return info, nil
}

// upload is the content that a Put is filling.
type upload struct {
	geometry
	ref  ref
	step int64
}

// beginUpload returns an empty, pinned content.
func (s *Store) beginUpload(ctx context.Context) (u upload, unpin func(), err error) {
	for {
		err = s.withRoom(ctx, func(tx *table.Tx) error {
			c, err := s.newContent(tx)
			if err != nil {
				return err
			}
			u = upload{c.geometry, c.ref, c.stepBytes(putStepBytes)}
			return setState(tx, c, uploading)
		})
		if err == nil {
			unpin, err = s.pin(ctx, u.ref)
		}
		if !errors.Is(err, errGone) {
			return u, unpin, err
		}
		// A sweep freed the content before it was pinned.
	}
}

// receive writes all of r to the content, a step at a time.
func (u upload) receive(ctx context.Context, s *Store, r io.Reader) (size int64, err error) {
	var ring [lanes]lane
	for i := 0; err == nil; i++ {
		l := &ring[i%lanes]
		if err = l.wait(s.rt); err != nil {
			break
		}
		var n int
		n, err = readFull(r, l.resize(min(u.step, u.leafEnd(size)-size)))
		if n == 0 {
			break
		}
		b := buffer{l.bytes[:n], size, useFor(size + int64(n))}
		size += int64(n)
		l.start(s.rt, func() error {
			return s.update(ctx, uploading, u.ref, reachLeaves, func(c *content) error {
				if err := checkRange(c.tx, b.off, int64(n)); err != nil {
					return err
				}
				return c.writeBytes(b, true)
			})
		})
	}
	if err == io.EOF { //nolint:errorlint // an error that only wraps io.EOF is a failure
		err = nil
	}
	for i := range ring {
		if failure := ring[i].wait(s.rt); err == nil {
			err = failure
		}
	}
	return size, err
}

// readFull is io.ReadFull, except that it passes on the reader's own errors: a
// source that was cut short must not look like one that ended.
func readFull(r io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = r.Read(p[n:])
		n += more
	}
	return n, err
}
