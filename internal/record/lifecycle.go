package record

import (
	"context"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
)

// stampBatch bounds the pages that one transaction stamps or wipes.
const stampBatch = 256

// Create makes a file of zeroed records. It takes many transactions; the file
// appears with the last. If it is cut off, calling it again finishes the work.
func (d *Directory) Create(ctx context.Context, run table.Runner, name string, shape Shape) error {
	var fileID uint64 // of the file that this call has been making
	for done := false; !done; {
		var e entry
		err := run(ctx, true, func(tx *table.Tx) error {
			want, err := shape.fit(tx.Space().BodySize())
			if err != nil {
				return err
			}
			if e, err = lockEntry(tx, name, lock.Write); err != nil {
				return err
			}
			switch {
			case e.layout == nil:
				return e.allocate(name, want)
			case e.phase == dropping:
				return e.wipeSome() // an old file of this name must go first
			case e.phase == ready && e.id == fileID:
				return nil // another call has finished it
			case e.phase == ready:
				return fmt.Errorf("record file %q %w", name, errs.ErrExists)
			case e.Shape != want:
				return fmt.Errorf("record file %q %w, half made and in another shape: drop it first", name, errs.ErrExists)
			}
			return e.stampSome()
		})
		if err != nil {
			return err
		}
		if e.phase != dropping {
			d.learn(name, e.layout)
			fileID, done = e.id, e.phase == ready
		}
	}
	return nil
}

func (e *entry) allocate(name string, shape Shape) (err error) {
	e.layout = &layout{Shape: shape, name: name, phase: making}
	if e.id, err = e.tx.NewID(); err != nil {
		return err
	}
	if e.run, err = e.tx.Space().AllocRun(shape.pages()); err != nil {
		return fmt.Errorf("record file %q: %w", name, err)
	}
	return e.save()
}

func (e *entry) batch() uint64 {
	return uint64(max(min(stampBatch, e.tx.Space().MaxWritePages()/2), 1))
}

// stampSome puts the id on the file's next pages, and makes it ready once all have it.
func (e *entry) stampSome() error {
	end := min(e.stamped+e.batch(), e.run.Len)
	if err := e.fill(e.stamped, end, e.stamp()); err != nil {
		return err
	}
	e.stamped = end
	if end == e.run.Len {
		e.phase = ready
	}
	return e.save()
}

// wipeSome takes the id off the file's last pages, and frees the file once none has it.
func (e *entry) wipeSome() error {
	e.phase = dropping
	if e.stamped == 0 {
		if err := e.tx.Space().FreeRun(e.run); err != nil {
			return err
		}
		return e.files.Delete([]byte(e.name))
	}
	end := e.stamped
	e.stamped -= min(e.batch(), end)
	if err := e.fill(e.stamped, end, space.Image{space.KindWiped}); err != nil {
		return err
	}
	return e.save()
}

// fill replaces the file's pages [first, end).
func (e *entry) fill(first, end uint64, image space.Image) error {
	var pages []page.ID
	for i := first; i < end; i++ {
		pages = append(pages, e.run.At(i))
	}
	if err := e.tx.Space().Load(pages, lock.Write); err != nil {
		return err
	}
	for _, p := range pages {
		if err := e.tx.Space().Write(p, image); err != nil {
			return err
		}
	}
	return nil
}

// Drop deletes a file. It takes many transactions, and others that use the
// file meanwhile may fail. If it is cut off, calling it again finishes the work.
func (d *Directory) Drop(ctx context.Context, run table.Runner, name string) error {
	var fileID uint64 // of the file that this call has been dropping
	for done := false; !done; {
		var e entry
		err := run(ctx, true, func(tx *table.Tx) (err error) {
			if e, err = lockEntry(tx, name, lock.Write); err != nil {
				return err
			}
			begun := fileID != 0
			if e.layout == nil && !begun {
				return errNoFile(name)
			}
			// A file with another id has been made since, and stays.
			done = e.layout == nil || begun && e.id != fileID
			if done {
				return nil
			}
			return e.wipeSome()
		})
		if err != nil {
			return err
		}
		if !done {
			fileID = e.id
		}
	}
	d.learn(name, nil)
	return nil
}
