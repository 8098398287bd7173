package record

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
)

// stampBatch bounds the pages that one transaction stamps or wipes.
const stampBatch = 256

// Region is the records of a file from First to Last, both included.
type Region struct {
	File        string
	First, Last uint64
}

// Directory is what one node knows of the record files.
type Directory struct {
	local []Region
	mu    sync.Mutex // orders the replacements of known
	known atomic.Pointer[knowledge]
}

type knowledge struct {
	files map[string]*layout
	local []pageRange
}

type pageRange struct{ first, last page.ID }

// NewDirectory returns the directory of a node with those local regions.
func NewDirectory(local []Region) *Directory {
	d := &Directory{local: local}
	d.known.Store(&knowledge{files: map[string]*layout{}})
	return d
}

// Local reports whether p lies in a local region. A node opens a file before
// it touches its pages, so the answer is there when it is needed.
func (d *Directory) Local(p page.ID) bool {
	for _, r := range d.known.Load().local {
		if r.first <= p && p <= r.last {
			return true
		}
	}
	return false
}

// learn records the layout of a file, or with nil that there is none.
func (d *Directory) learn(name string, l *layout) {
	d.mu.Lock()
	defer d.mu.Unlock()
	k := &knowledge{files: maps.Clone(d.known.Load().files)}
	if k.files[name] = l; l == nil {
		delete(k.files, name)
	}
	for _, r := range d.local {
		if l := k.files[r.File]; l != nil && r.First < l.Count {
			first, _ := l.locate(r.First)
			last, _ := l.locate(min(r.Last, l.Count-1))
			k.local = append(k.local, pageRange{first, last})
		}
	}
	d.known.Store(k)
}

// entry is a file's row, locked.
type entry struct {
	*layout // nil if there is no such file
	tx      *table.Tx
	files   *table.Table
}

func lockEntry(tx *table.Tx, name string, mode lock.Mode) (entry, error) {
	e := entry{tx: tx}
	err := table.CheckName(name)
	if err == nil {
		e.files, err = tx.SystemTable(systemTable)
	}
	var row []byte
	if err == nil && mode == lock.Write {
		row, _, err = e.files.GetForUpdate([]byte(name))
	} else if err == nil {
		row, _, err = e.files.Get([]byte(name))
	}
	if err == nil {
		e.layout, err = decodeLayout(name, row, tx.Space().BodySize())
	}
	if errors.Is(err, errs.ErrNoTable) || errors.Is(err, errs.ErrNotFound) {
		return e, nil
	}
	return e, err
}

func (e *entry) save() error { return e.files.Put([]byte(e.name), e.encode()) }

func errNoFile(name string) error {
	return fmt.Errorf("%w: there is no record file %q", errs.ErrNoTable, name)
}

// Create makes a file of zeroed records. It takes many transactions; the file
// appears with the last. If it is cut off, calling it again finishes the work.
func (d *Directory) Create(ctx context.Context, run table.Runner, name string, shape Shape) error {
	var joined uint64 // the file that this call has been making
	for done := false; !done; {
		var e entry
		err := run(ctx, true, func(tx *table.Tx) error {
			want, err := shape.fit(tx.Space().BodySize())
			if err != nil {
				return err
			}
			switch e, err = lockEntry(tx, name, lock.Write); {
			case err != nil:
				return err
			case e.layout == nil:
				return e.allocate(name, want)
			case e.phase == dropping:
				return e.wipeSome()
			case e.phase == ready && e.id == joined:
				return nil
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
			joined, done = e.id, e.phase == ready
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

func (e *entry) stampSome() error {
	end := min(e.stamped+e.batch(), e.run.Len)
	if err := e.fill(e.stamped, end, e.stamp()); err != nil {
		return err
	}
	if e.stamped = end; end == e.run.Len {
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
	err := e.tx.Space().Load(pages, lock.Write)
	for i := 0; i < len(pages) && err == nil; i++ {
		err = e.tx.Space().Write(pages[i], image)
	}
	return err
}

// Drop deletes a file. It takes many transactions, and others that use the
// file meanwhile may fail. If it is cut off, calling it again finishes the work.
func (d *Directory) Drop(ctx context.Context, run table.Runner, name string) error {
	var joined uint64 // the file that this call has been dropping
	for done := false; !done; {
		var e entry
		err := run(ctx, true, func(tx *table.Tx) (err error) {
			switch e, err = lockEntry(tx, name, lock.Write); {
			case err != nil:
				return err
			case e.layout == nil && joined == 0:
				return errNoFile(name)
			}
			if done = e.layout == nil || joined != 0 && e.id != joined; done {
				return nil
			}
			return e.wipeSome()
		})
		if err != nil {
			return err
		}
		if !done {
			joined = e.id
		}
	}
	d.learn(name, nil)
	return nil
}
