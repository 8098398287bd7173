package blob

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/txn"
)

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
				continue // it was replaced and freed before it was pinned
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
	*d = download{ref: c.ref, info: c.info(), step: c.stepBytes(maxStepBytes), use: useFor(c.size)}
	if held.Stamp == d.info.Stamp {
		d.next = min(max(held.Bytes, 0), c.size)
	}
	return c.readBytes(d.take(&d.ring[0]))
}

// take gives the next step to a lane. After the last one the buffer is empty.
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
