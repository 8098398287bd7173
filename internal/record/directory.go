package record

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/table"
)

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

// knowledge is replaced and never changed, so that an access reads it without a lock.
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
	if l == nil {
		delete(k.files, name)
	} else {
		k.files[name] = l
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
	err := e.load(name, mode)
	if errors.Is(err, errs.ErrNoTable) || errors.Is(err, errs.ErrNotFound) {
		return e, nil
	}
	return e, err
}

func (e *entry) load(name string, mode lock.Mode) (err error) {
	if err := table.CheckName(name); err != nil {
		return err
	}
	if e.files, err = e.tx.SystemTable(systemTable); err != nil {
		return err
	}
	var row []byte
	if mode == lock.Write {
		row, _, err = e.files.GetForUpdate([]byte(name))
	} else {
		row, _, err = e.files.Get([]byte(name))
	}
	if err != nil {
		return err
	}
	e.layout, err = decodeLayout(name, row, e.tx.Space().BodySize())
	return err
}

func (e *entry) save() error { return e.files.Put([]byte(e.name), e.encode()) }

func errNoFile(name string) error {
	return fmt.Errorf("%w: there is no record file %q", errs.ErrNoTable, name)
}
