package record

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/txn"
)

// File is a record file as one transaction sees it.
type File struct {
	directory *Directory
	tx        *table.Tx
	layout    *layout
	confirmed bool // the file's row is locked, so the layout is not out of date
}

// Open opens a file. It takes no lock if the node has used the file before.
func (d *Directory) Open(tx *table.Tx, name string) (File, error) {
	f := File{directory: d, tx: tx, layout: d.known.Load().files[name]}
	if f.layout != nil && f.layout.phase == ready {
		return f, tx.Permit(lock.Read)
	}
	err := f.confirm(name)
	return f, err
}

// confirm reads the file's layout under a lock.
func (f *File) confirm(name string) error {
	e, err := lockEntry(f.tx, name, lock.Read)
	if err != nil {
		return err
	}
	if e.layout == nil || e.phase != ready {
		if f.layout != nil {
			f.directory.learn(name, nil)
		}
		return errNoFile(name)
	}
	if f.layout == nil || *f.layout != *e.layout {
		f.directory.learn(name, e.layout)
	}
	f.layout, f.confirmed = e.layout, true
	return nil
}

// Shape returns the size and number of the records.
func (f *File) Shape() (Shape, error) {
	err := f.confirm(f.layout.name)
	return f.layout.Shape, err
}

// Place returns where record n lies, for those who read a volume at rest.
func (f *File) Place(n uint64) (p page.ID, offset int) {
	p, index := f.layout.locate(n)
	return p, pageHeader + index*f.layout.Size
}

// Read copies record n into a buffer of the record's size.
func (f *File) Read(n uint64, into []byte) error { return f.access(n, into, reading) }

// ReadForUpdate is Read for a record that the transaction will write.
func (f *File) ReadForUpdate(n uint64, into []byte) error { return f.access(n, into, updating) }

// Write replaces record n with a copy of data.
func (f *File) Write(n uint64, data []byte) error { return f.access(n, data, writing) }

type purpose uint8

const (
	reading purpose = iota
	updating
	writing
)

func (f *File) access(n uint64, data []byte, why purpose) error {
	mode := lock.Write
	if why == reading {
		mode = lock.Read
	}
	if err := f.tx.Permit(mode); err != nil {
		return err
	}
	l, pages := f.layout, f.tx.Space()
	if n >= l.Count || len(data) != l.Size {
		return f.retry(n, data, why, l.misfit(n, len(data)))
	}
	p, index := l.locate(n)
	a := txn.Access{Page: p, Record: lock.Record(index), Mode: mode}
	if why == writing && pages.Holds(p, a.Record, lock.Read) {
		a.Use = txn.Uncounted // a read and then a write are one access
	}
	offset, owned := pageHeader+index*l.Size, false
	err := pages.Read(a, func(body []byte) {
		owned = l.owns(body)
		if owned && why != writing {
			copy(data, body[offset:])
		}
	})
	switch {
	case err != nil:
		return err
	case !owned:
		return f.retry(n, data, why, l.foreign(p))
	case why == writing:
		return f.write(p, offset, data)
	}
	if own, ok := pages.Change(p).(*pageChange); ok { // a transaction reads its own writes
		copy(data, own.find(offset))
	}
	return nil
}

// retry repeats an access that may have failed because the layout is out of date.
func (f *File) retry(n uint64, data []byte, why purpose, failure error) error {
	if f.confirmed {
		return failure
	}
	if err := f.confirm(f.layout.name); err != nil {
		return err
	}
	return f.access(n, data, why)
}

func (l *layout) misfit(n uint64, size int) error {
	if n >= l.Count {
		return fmt.Errorf("%w: record file %q has records 0 to %d, not %d", errs.ErrInvalid, l.name, l.Count-1, n)
	}
	return fmt.Errorf("%w: the records of %q have %d bytes, not %d", errs.ErrInvalid, l.name, l.Size, size)
}

func (f *File) write(p page.ID, offset int, data []byte) error {
	own, ok := f.tx.Space().Change(p).(*pageChange)
	if !ok {
		own = &pageChange{size: len(data)}
		if err := f.tx.Space().Write(p, own); err != nil {
			return err
		}
	}
	own.put(offset, data)
	return nil
}

// Want is a record that the transaction is about to read or write.
type Want struct {
	Record uint64
	Mode   lock.Mode
}

// Prefetch locks records and loads their pages side by side, so that they share one wait.
func (f *File) Prefetch(wants []Want) error {
	accesses := make([]txn.Access, 0, len(wants))
	for _, w := range wants {
		if err := f.tx.Permit(w.Mode); err != nil {
			return err
		}
		if w.Record < f.layout.Count {
			p, index := f.layout.locate(w.Record)
			accesses = append(accesses, txn.Access{Page: p, Record: lock.Record(index), Mode: w.Mode})
		}
	}
	return f.tx.Space().Prefetch(accesses)
}
