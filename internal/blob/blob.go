package blob

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/table"
)

// Blob reads and writes one content in place. Once that has been replaced or
// deleted, every call fails with errs.ErrChanged. It holds nothing between
// calls, which may be concurrent.
//
// A large call takes several transactions, and may be seen or interrupted half
// done. A write never splits a block between two of them.
type Blob struct {
	store *Store
	ref   ref
}

// Open returns the blob's present content, and its size.
func (s *Store) Open(ctx context.Context, name string) (b Blob, size int64, err error) {
	err = s.run(ctx, false, func(tx *table.Tx) error {
		c, err := lookup(tx, name, reachData)
		if err == nil {
			b, size = Blob{s, c.ref}, c.size
		}
		return err
	})
	return b, size, err
}

// StillIs turns the outcome of a look-up by name, which found the ID got, into
// errs.ErrChanged if the caller wanted another. Wanting 0 accepts any.
func StillIs(want, got uint64, err error) error {
	if want != 0 && (errors.Is(err, errs.ErrNotFound) || err == nil && got != want) {
		return errGone
	}
	return err
}

// ID is that of the content's stamps.
func (b Blob) ID() uint64 { return b.ref.id }

func (b Blob) view(ctx context.Context, fn func(*content) error) error {
	return b.store.run(ctx, false, func(tx *table.Tx) error {
		c, err := openIn(named, tx, b.ref, reachData)
		if err != nil {
			return err
		}
		return fn(c)
	})
}

// update runs fn, having changed the version if anyone knows it.
func (b Blob) update(ctx context.Context, reach reach, fn func(*content) error) error {
	return b.store.update(ctx, named, b.ref, reach, func(c *content) error {
		if c.observed {
			c.version, c.observed = b.store.random(), false
			if err := c.saveHeader(); err != nil {
				return err
			}
		}
		return fn(c)
	})
}

// update runs fn in a transaction, with as long a reach as it turns out to need.
func (s *Store) update(ctx context.Context, want state, r ref, reach reach, fn func(*content) error) error {
	for {
		err := s.withRoom(ctx, func(tx *table.Tx) error {
			c, err := openIn(want, tx, r, reach)
			if err == nil {
				err = fn(c)
				reach = c.reach
			}
			return err
		})
		if !errors.Is(err, errShortReach) {
			return err
		}
	}
}

// openIn returns errGone unless the content is in the wanted state.
func openIn(want state, tx *table.Tx, r ref, reach reach) (*content, error) {
	c, err := openContent(tx.Space(), r, reach)
	if err == nil && c.state != want {
		return nil, errGone
	}
	return c, err
}

// Size returns the present size.
func (b Blob) Size(ctx context.Context) (size int64, err error) {
	err = b.view(ctx, func(c *content) error {
		size = c.size
		return nil
	})
	return size, err
}

// ReadAt keeps the contract of io.ReaderAt.
func (b Blob) ReadAt(ctx context.Context, p []byte, off int64) (done int, err error) {
	if off < 0 {
		return 0, fmt.Errorf("%w: the offset %d is negative", errs.ErrInvalid, off)
	}
	for done < len(p) {
		n, at := 0, off+int64(done)
		err := b.view(ctx, func(c *content) error {
			n = c.step(at, int(min(int64(len(p)-done), max(c.size-at, 0))))
			return c.readBytes(buffer{p[done:][:n], at, useFor(int64(len(p)))})
		})
		if err != nil {
			return done, err
		}
		if n == 0 {
			return done, io.EOF
		}
		done += n
	}
	return done, nil
}

// WriteAt keeps the contract of io.WriterAt. The blob grows as needed, and the
// bytes are durable when it returns.
func (b Blob) WriteAt(ctx context.Context, p []byte, off int64) (done int, err error) {
	for done < len(p) {
		n, at := 0, off+int64(done)
		err := b.update(ctx, reachData, func(c *content) error {
			if err := checkRange(c.tx, off, int64(len(p))); err != nil {
				return err
			}
			n = c.step(at, len(p)-done)
			if end := at + int64(n); end > c.size {
				c.size = end
				if err := c.saveHeader(); err != nil {
					return err
				}
			}
			return c.writeBytes(buffer{p[done:][:n], at, useFor(int64(len(p)))}, false)
		})
		if err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

// Zero makes a range a hole, and leaves the size alone.
func (b Blob) Zero(ctx context.Context, off, n int64) error {
	for n != 0 {
		var zeroFrom int64 // erase works back from the end
		err := b.update(ctx, reachData, func(c *content) (err error) {
			if err = checkRange(c.tx, off, n); err == nil {
				zeroFrom, err = c.erase(off, off+n)
			}
			return err
		})
		if err != nil {
			return err
		}
		n = zeroFrom - off
	}
	return nil
}

// Truncate sets the size. It shrinks the blob from the end, so an interrupted
// call leaves a prefix of the old content, no shorter than size.
func (b Blob) Truncate(ctx context.Context, size int64) error {
	for {
		var reached int64
		err := b.update(ctx, reachRoot, func(c *content) (err error) {
			if err := checkRange(c.tx, 0, size); err != nil {
				return err
			}
			reached = size
			if size < c.size {
				if reached, err = c.erase(size, c.pagesOf(0, c.size).to*c.payload); err != nil {
					return err
				}
			}
			c.size = reached
			return c.saveHeader()
		})
		if err != nil || reached == size {
			return err
		}
	}
}

// Runs divides a prefix of a range into data and holes, by whole blocks.
func (b Blob) Runs(ctx context.Context, off, n int64, yield func(length int64, hole bool)) error {
	var runs []run
	err := b.view(ctx, func(c *content) (err error) {
		if err = checkRange(c.tx, off, n); err == nil {
			runs, err = c.runs(off, min(n, maxRunsBytes))
		}
		return err
	})
	if err != nil {
		return err
	}
	for _, r := range runs {
		yield(r.length, r.hole)
	}
	return nil
}
