package space

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/txn"
)

const (
	// copyBatch is how many pages a copy fetches side by side.
	copyBatch = 64
	// markBatch is how many extents' marks are cleared in one commit.
	markBatch = 64
	// maxPasses bounds the passes while writers run.
	maxPasses = 10
	// sinkPatience is how long the sink may keep writers waiting for one batch.
	sinkPatience = 2 * time.Second
)

// Sink receives a copy of the pages in use. A later image of a page replaces an earlier one.
type Sink interface {
	// Put takes over stamped images. It fails if it has no room for them within the timeout.
	Put(ctx context.Context, images []page.Image, timeout time.Duration) error
	// Drain returns once Put has all its room again.
	Drain(ctx context.Context) error
}

// Copy gives sink the volume's content as of one instant. The transaction must
// be writable; it only keeps other backups out, and the work is done in others.
//
// The first pass copies all pages while writers go on and mark those that they
// change. Each further pass copies the marked ones. Once that no longer gains
// much, a last pass does the same with the gate shut, and that is the instant.
func (tx *Tx) Copy(sink Sink) error {
	if err := lockCopier(tx.Tx); errors.Is(err, errs.ErrLockTimeout) {
		return fmt.Errorf("%w: another backup is running", errs.ErrOverloaded)
	} else if err != nil {
		return err
	}
	c := copier{Store: tx.store, ctx: tx.Context(), sink: sink}
	err := c.run(true, func(tx *Tx) error {
		n, err := lockGate(tx.Tx, lock.Write)
		if err != nil {
			return err
		}
		c.number = (n + 1) | 1 // the next odd one, also after a backup whose node died
		return setGate(tx.Tx, c.number)
	})
	if err == nil {
		err = c.passes()
	}
	if err != nil && c.number != 0 {
		// If this fails too, the next member to start ends the backup.
		_ = c.endCopy(context.WithoutCancel(c.ctx), c.number)
	}
	return err
}

// copier is one run of Copy.
type copier struct {
	*Store
	ctx    context.Context
	sink   Sink
	number gateNumber
}

// run runs a transaction whose commit does not pass the gate.
func (c *copier) run(writable bool, fn func(*Tx) error) error {
	return txn.Incidental(c.txns.Run(c.ctx, writable, func(raw *txn.Tx) error {
		tx := c.Begin(raw)
		return fn(&tx)
	}))
}

// lockGate waits for the commits under way, and holds up all others.
func (c *copier) lockGate(tx *Tx) error {
	n, err := lockGate(tx.Tx, lock.Write)
	if err == nil && n != c.number {
		return errOvertaken
	}
	return err
}

func (c *copier) passes() error {
	before, err := c.pass(true)
	if err != nil {
		return err
	}
	for i := 1; i < maxPasses && before > copyBatch; i++ {
		copied, err := c.pass(false)
		if err != nil {
			return err
		}
		if i > 1 && copied > before*3/4 {
			break // the writers are keeping up with the copy
		}
		before = copied
	}
	return c.lastPass()
}

// pass copies all pages in use, or the marked ones, and counts them.
func (c *copier) pass(all bool) (copied int, err error) {
	for from, opened := extent(0), extent(1); from < opened && err == nil; {
		var pages []page.ID
		var next extent
		err = c.run(true, func(tx *Tx) (err error) {
			if opened, err = tx.opened(); err == nil {
				next = min(opened, from+extent(min(markBatch, tx.MaxWritePages())))
				pages, err = c.takeMarks(tx, from, next, all)
			}
			return err
		})
		if err == nil {
			from, copied = next, copied+len(pages)
			err = c.send(pages, sched.Forever, func(read func(*Tx) error) error { return c.run(false, read) })
		}
	}
	if err != nil {
		return 0, err
	}
	return copied, c.sink.Drain(c.ctx)
}

// takeMarks clears the marks in the extents [from, end), and returns the pages
// to copy. It shuts the gate for its commit, so each change is either on show
// by then or will be marked again.
func (c *copier) takeMarks(tx *Tx, from, end extent, all bool) (pages []page.ID, err error) {
	var marked []txn.Access
	for e := from; e < end; e++ {
		err := tx.readMap(c.unique(e.mapPage(), lock.Read, txn.Uncounted), func(m extentMap) {
			if *m.changed() != (bitmap{}) {
				marked = append(marked, c.unique(e.mapPage(), lock.Write, txn.Uncounted))
			} else {
				pages = m.appendPages(pages, e, all)
			}
		})
		if err != nil {
			return nil, err
		}
	}
	if len(marked) == 0 {
		return pages, nil
	}
	if err := c.lockGate(tx); err != nil {
		return nil, err
	}
	err = tx.Prefetch(marked)
	for i := 0; i < len(marked) && err == nil; i++ {
		p := marked[i].Page
		if err = tx.readMap(marked[i], func(m extentMap) { pages = m.appendPages(pages, extentOf(p), all) }); err == nil {
			err = tx.Write(p, clearMarks{})
		}
	}
	return pages, err
}

// clearMarks is a change to a map.
type clearMarks struct{}

// Apply implements txn.Change.
func (clearMarks) Apply(body []byte) bool {
	*extentMap(body).changed() = bitmap{}
	return true
}

// appendPages appends the pages of e that are in use: all, or the marked ones.
func (m extentMap) appendPages(pages []page.ID, e extent, all bool) []page.ID {
	if !all && *m.changed() == (bitmap{}) {
		return pages
	}
	for bit := range ExtentPages {
		if m.used().has(bit) && (all || m.changed().has(bit)) {
			pages = append(pages, e.page(bit))
		}
	}
	return pages
}

// lastPass copies the marked pages while no commit can happen, and ends the backup.
func (c *copier) lastPass() error {
	return c.run(true, func(tx *Tx) error {
		if err := c.lockGate(tx); err != nil {
			return err
		}
		// Opening an extent does not pass the gate, so the header is sent as it is read here.
		opened, err := tx.opened()
		for e := extent(0); e < opened && err == nil; e++ {
			var pages []page.ID
			err = tx.readMap(c.unique(e.mapPage(), lock.Read, txn.Uncounted), func(m extentMap) { pages = m.appendPages(nil, e, false) })
			if err == nil {
				// Within this transaction, so that a deadlock with a writer at the gate is seen.
				err = c.send(pages, sinkPatience, func(read func(*Tx) error) error { return read(tx) })
			}
		}
		if err != nil {
			return err
		}
		fixed := []page.Image{c.image(headerPage, numberImage(KindHeader, uint64(opened))), c.image(gatePage, numberImage(KindGate, 0))}
		if err := c.sink.Put(c.ctx, fixed, sinkPatience); err != nil {
			return err
		}
		return setGate(tx.Tx, c.number+1)
	})
}

// send copies the newest images of pages, reading each batch in the transaction that within provides.
func (c *copier) send(pages []page.ID, timeout time.Duration, within func(func(*Tx) error) error) error {
	for batch := range slices.Chunk(pages, copyBatch) {
		var images []page.Image
		err := within(func(tx *Tx) (err error) {
			images, err = c.read(tx, batch)
			return err
		})
		if err == nil {
			err = c.sink.Put(c.ctx, images, timeout)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *copier) read(tx *Tx, pages []page.ID) (images []page.Image, err error) {
	accesses := make([]txn.Access, len(pages))
	for i, p := range pages {
		accesses[i] = c.unique(p, lock.Read, txn.Streaming)
	}
	err = tx.Prefetch(accesses)
	for i := 0; i < len(pages) && err == nil; i++ {
		err = tx.Read(accesses[i], func(body []byte) {
			if body[0] != 0 {
				images = append(images, c.image(pages[i], body))
			}
		})
	}
	return images, err
}

// image returns a page as a new volume would hold it.
func (c *copier) image(p page.ID, body []byte) page.Image {
	image := make(page.Image, page.HeaderSize+c.txns.BodySize())
	copy(image.Body(), body)
	image.SetLSN(1)
	image.Stamp(p)
	return image
}
