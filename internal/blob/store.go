// Package blob keeps large objects: named, sparse and addressed by byte.
//
// A name leads to a content, which is a tree of pages (layout.go). Put builds
// a new content over many transactions and moves the name to it in one. Content
// without a name is listed as loose, and any node frees it once nobody has it
// pinned (reclaim.go).
package blob

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
)

// MaxName is the most bytes in a blob's name.
const MaxName = table.MaxKey

const (
	namesTable = "blobs"       // name -> ref
	looseTable = "loose blobs" // ref -> nothing
	listBatch  = 128           // blobs listed by one transaction
)

// Stamp tells a blob's contents apart. Both numbers are random, so a stamp is
// not repeated by another cluster or by a volume restored from an older copy.
type Stamp struct {
	ID      uint64 // changes when the blob is replaced
	Version uint64 // changes when it is written in place
}

// Info describes a blob.
type Info struct {
	Stamp
	Size int64
}

// Store is a node's door to the blobs. It keeps no state of its own.
type Store struct {
	run    table.Runner
	rt     sched.Runtime
	random func() uint64
}

// NewStore returns a Store that draws its stamps from random.
func NewStore(run table.Runner, rt sched.Runtime, random func() uint64) *Store {
	return &Store{run, rt, random}
}

func checkName(name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: a blob needs a name", errs.ErrInvalid)
	case len(name) > MaxName:
		return fmt.Errorf("%w: a blob's name has %d bytes at most, not %d", errs.ErrTooLarge, MaxName, len(name))
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("%w: the blob name %q must be UTF-8 without control characters", errs.ErrInvalid, name)
	}
	return nil
}

// checkRange refuses a range that no blob on this volume could hold.
func checkRange(tx *space.Tx, off, n int64) error {
	limit := int64(tx.Pages()) * int64(tx.BodySize()+page.HeaderSize)
	switch {
	case off < 0 || n < 0:
		return fmt.Errorf("%w: a blob's sizes and offsets cannot be negative", errs.ErrInvalid)
	case off > limit || n > limit-off:
		return fmt.Errorf("%w: a blob cannot be larger than the volume's %d bytes of pages; see tarn grow", errs.ErrTooLarge, limit)
	}
	return nil
}

// lookup opens the content that has this name.
func lookup(tx *table.Tx, name string, reach reach) (*content, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	var row []byte
	names, err := tx.SystemTable(namesTable)
	if err == nil && reach == reachRoot {
		row, _, err = names.GetForUpdate([]byte(name))
	} else if err == nil {
		row, _, err = names.Get([]byte(name))
	}
	if errors.Is(err, errs.ErrNotFound) || errors.Is(err, errs.ErrNoTable) {
		return nil, fmt.Errorf("blob %q: %w", name, errs.ErrNotFound)
	}
	if err != nil {
		return nil, err
	}
	return openListed(tx, row, reach)
}

// openListed opens a ref that the transaction has just read from a table, and that must therefore be good.
func openListed(tx *table.Tx, row []byte, reach reach) (*content, error) {
	r, err := decodeRef(row)
	if err != nil {
		return nil, err
	}
	c, err := openContent(tx.Space(), r, reach)
	if errors.Is(err, errGone) {
		return nil, &page.DamagedError{Page: r.root, Reason: "it is not the root of the blob that names it"}
	}
	return c, err
}

func (c *content) info() Info { return Info{Stamp{c.id, c.version}, c.size} }

// Stat returns a blob's size and stamp. Any later change gives it another stamp.
func (s *Store) Stat(ctx context.Context, name string) (info Info, err error) {
	err = s.observe(ctx, name, func(c *content) error {
		info = c.info()
		return nil
	})
	return info, err
}

// observe runs fn on a content whose version it may hand out.
func (s *Store) observe(ctx context.Context, name string, fn func(*content) error) error {
	attempt := func(reach reach) error {
		return s.run(ctx, reach == reachRoot, func(tx *table.Tx) error {
			c, err := lookup(tx, name, reach)
			if err == nil && !c.observed {
				c.observed = true
				err = c.saveHeader()
			}
			if err != nil {
				return err
			}
			return fn(c)
		})
	}
	if err := attempt(reachData); !errors.Is(err, errShortReach) {
		return err
	}
	return attempt(reachRoot)
}

// Create makes a blob of size zeros, which take no space.
func (s *Store) Create(ctx context.Context, name string, size int64) (info Info, err error) {
	err = s.withRoom(ctx, func(tx *table.Tx) error {
		if _, err := lookup(tx, name, reachRoot); err == nil {
			return fmt.Errorf("blob %q %w", name, errs.ErrExists)
		} else if !errors.Is(err, errs.ErrNotFound) {
			return err
		}
		c, err := s.newContent(tx)
		if err != nil {
			return err
		}
		info, _, err = publish(tx, c, name, size)
		return err
	})
	return info, err
}

func (s *Store) newContent(tx *table.Tx) (*content, error) {
	return newContent(tx.Space(), s.random(), header{state: uploading, observed: true, version: s.random()})
}

// publish gives c its name and size, and returns the content that had the name, if any.
func publish(tx *table.Tx, c *content, name string, size int64) (info Info, old *ref, err error) {
	if err := checkRange(c.tx, 0, size); err != nil {
		return Info{}, nil, err
	}
	if old, err = retire(tx, name); err != nil && !errors.Is(err, errs.ErrNotFound) {
		return Info{}, nil, err
	}
	c.size = size
	if err := setState(tx, c, named); err != nil {
		return Info{}, nil, err
	}
	names, err := tx.SystemTable(namesTable)
	if err != nil {
		return Info{}, nil, err
	}
	return c.info(), old, names.Put([]byte(name), c.ref.encode())
}

// retire makes a name's content loose. The caller changes the name's row.
func retire(tx *table.Tx, name string) (*ref, error) {
	c, err := lookup(tx, name, reachRoot)
	if err != nil {
		return nil, err
	}
	return &c.ref, setState(tx, c, retired)
}

// setState keeps the table of loose content in step.
func setState(tx *table.Tx, c *content, to state) error {
	loose, err := tx.SystemTable(looseTable)
	if err != nil {
		return err
	}
	c.state = to
	if to == named {
		err = loose.Delete(c.ref.encode())
	} else {
		err = loose.Put(c.ref.encode(), nil)
	}
	if err != nil {
		return err
	}
	return c.saveHeader()
}

// Delete removes a blob. Whoever is streaming it with Get can finish.
func (s *Store) Delete(ctx context.Context, name string) error {
	var old *ref
	err := s.run(ctx, true, func(tx *table.Tx) (err error) {
		if old, err = retire(tx, name); err != nil {
			return err
		}
		names, err := tx.SystemTable(namesTable)
		if err != nil {
			return err
		}
		return names.Delete([]byte(name))
	})
	if err == nil {
		s.tryDiscard(ctx, old)
	}
	return err
}

// Entry is a blob in a list.
type Entry struct {
	Name string
	Size int64
}

// List yields, in order, the blobs whose names begin with prefix and sort after
// after. It reads them a batch at a time, so it is no snapshot.
func (s *Store) List(ctx context.Context, prefix, after string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for last, more := after, true; more; {
			batch, err := s.nextBatch(ctx, prefix, last)
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, entry := range batch {
				if !yield(entry, nil) {
					return
				}
				last = entry.Name
			}
			more = len(batch) == listBatch
		}
	}
}

func (s *Store) nextBatch(ctx context.Context, prefix, after string) (entries []Entry, err error) {
	within := table.Range{Prefix: []byte(prefix), Start: []byte(after)}
	err = s.run(ctx, false, func(tx *table.Tx) error {
		entries = nil
		return scan(tx, namesTable, within, func(row table.Row) (bool, error) {
			if string(row.Key) == after {
				return true, nil
			}
			c, err := openListed(tx, row.Value, reachData)
			if err != nil {
				return false, err
			}
			entries = append(entries, Entry{string(row.Key), c.size})
			return len(entries) < listBatch, nil
		})
	})
	return entries, err
}

// scan visits the rows of a system table, which need not exist yet.
func scan(tx *table.Tx, name string, within table.Range, visit func(table.Row) (more bool, err error)) error {
	t, err := tx.SystemTable(name)
	if errors.Is(err, errs.ErrNoTable) {
		return nil
	} else if err != nil {
		return err
	}
	var failure error
	err = t.Scan(within, func(row table.Row) (more bool) {
		more, failure = visit(row)
		return more && failure == nil
	})
	return errors.Join(err, failure)
}
