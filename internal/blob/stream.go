package blob

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/txn"
)

const (
	// lanes is how many transactions a Put or Get keeps in flight, each with a
	// buffer of one step. That is all the memory that it needs.
	lanes = 3
	// putStepBytes covers an index of a 4 KiB page. A step ends with its index,
	// so that no lane waits for one that another lane is still making.
	putStepBytes = 2 << 20
)

// lane is a buffer, and the task that may be using it.
type lane struct {
	bytes []byte
	done  chan struct{}
	err   error
}

func (l *lane) start(rt sched.Runtime, task func() error) {
	l.done = make(chan struct{})
	rt.Go(func() {
		l.err = task()
		close(l.done)
	})
}

func (l *lane) wait(rt sched.Runtime) error {
	if l.done != nil {
		_ = rt.Wait(context.Background(), l.done, sched.Forever) // cannot fail
	}
	return l.err
}

// resize makes room for n bytes, and need not keep the old ones.
func (l *lane) resize(n int64) []byte {
	if int64(cap(l.bytes)) < n {
		l.bytes = make([]byte, n)
	}
	l.bytes = l.bytes[:n]
	return l.bytes
}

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
		if !errors.Is(err, errGone) { // else a sweep came between the two
			return u, unpin, err
		}
	}
}

func (u upload) receive(ctx context.Context, s *Store, r io.Reader) (size int64, err error) {
	var ring [lanes]lane
	for i := 0; err == nil; i++ {
		l := &ring[i%lanes]
		if err = l.wait(s.rt); err != nil {
			break
		}
		var n int
		if n, err = fill(r, l.resize(min(u.step, u.leafEnd(size)-size))); n == 0 {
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

// fill is io.ReadFull, except that it passes on the reader's own errors: a
// source that was cut short must not look like one that ended.
func fill(r io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = r.Read(p[n:])
		n += more
	}
	return n, err
}

// Held is the part of a blob that a reader already has: the first Bytes of one version.
type Held struct {
	Stamp
	Bytes int64
}

// Get streams one version of a blob. It calls begin once, and then writes to
// the result: what follows held if the stamp is still that, otherwise all.
//
// A Put or Delete meanwhile does not disturb it. A write in place makes it
// fail with errs.ErrChanged, since the bytes that it needs are gone.
func (s *Store) Get(ctx context.Context, name string, held Held, begin func(Info) (io.Writer, error)) error {
	for {
		var d download
		if err := s.observe(ctx, name, func(c *content) error { return d.open(c, held) }); err != nil {
			return err
		}
		if d.next < d.info.Size {
			unpin, err := s.pin(ctx, d.ref)
			if errors.Is(err, errGone) {
				continue
			} else if err != nil {
				return err
			}
			defer unpin()
		}
		w, err := begin(d.info)
		if err != nil {
			return err
		}
		return d.stream(ctx, s, w)
	}
}

// download is the state of a Get.
type download struct {
	ref  ref
	info Info
	step int64
	next int64 // the first byte that no lane has
	use  txn.Use
	ring [lanes]lane
}

// open reads the first step too, so that a small blob takes one transaction.
func (d *download) open(c *content, held Held) error {
	d.ref, d.info, d.step, d.use, d.next = c.ref, c.info(), c.stepBytes(maxStepBytes), useFor(c.size), 0
	if held.Stamp == d.info.Stamp {
		d.next = min(max(held.Bytes, 0), c.size)
	}
	return c.readBytes(d.take(&d.ring[0]))
}

func (d *download) take(l *lane) buffer {
	b := buffer{l.resize(min(d.step, d.info.Size-d.next)), d.next, d.use}
	d.next += int64(len(b.bytes))
	return b
}

func (d *download) stream(ctx context.Context, s *Store, w io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		cancel()
		for i := range d.ring {
			_ = d.ring[i].wait(s.rt) // the first error has been returned
		}
	}()
	readAhead := func(l *lane) {
		if b := d.take(l); len(b.bytes) > 0 {
			l.start(s.rt, func() error { return s.run(ctx, false, func(tx *table.Tx) error { return d.read(tx, b) }) })
		}
	}
	for i := 1; i < lanes; i++ {
		readAhead(&d.ring[i])
	}
	for i := 0; ; i++ {
		l := &d.ring[i%lanes]
		if err := l.wait(s.rt); err != nil || len(l.bytes) == 0 {
			return err
		}
		if _, err := w.Write(l.bytes); err != nil {
			return err
		}
		readAhead(l)
	}
}

func (d *download) read(tx *table.Tx, b buffer) error {
	c, err := openContent(tx.Space(), d.ref, reachData)
	switch {
	case err != nil:
		return err
	case c.state == condemned:
		return errGone
	case c.version != d.info.Version:
		return fmt.Errorf("%w: the blob was written to while it was being read; stop its writers and read it again", errs.ErrChanged)
	}
	return c.readBytes(b)
}
