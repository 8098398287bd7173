package table

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// stored is how a key's committed row lies in its leaf. The key's lock keeps it true.
type stored struct {
	size    int // 0 if there is no row
	spill   spill
	version uint64
}

func storedAs(c cell) stored {
	if c.spilled {
		return stored{version: c.version, size: c.size(), spill: decodeSpill(c.value)}
	}
	return stored{version: c.version, size: c.size()}
}

// edit is a put or a delete that has yet to commit.
type edit struct {
	key, value []byte
	deleted    bool
	was        stored
	address    []byte // of the value's spill, filled in at commit; nil if the value stays in the leaf
}

func newEdit(key, value []byte, deleted bool, was stored, bodySize int) *edit {
	both := append(append(make([]byte, 0, len(key)+len(value)), key...), value...)
	e := &edit{key: both[:len(key):len(key)], value: both[len(key):], deleted: deleted, was: was}
	if e.size() > maxCell(bodySize) {
		e.address = make([]byte, spillSize)
	}
	return e
}

func (e *edit) cell(version uint64) cell {
	if e.address != nil {
		return cell{key: e.key, value: e.address, version: version, spilled: true}
	}
	return cell{key: e.key, value: e.value, version: version}
}

// size is the room that the row will take in its leaf.
func (e *edit) size() int {
	if e.deleted {
		return 0
	}
	c := e.cell(0)
	return c.size()
}

// leafChange is what one transaction does to one leaf.
type leafChange struct {
	table  *Table
	page   page.ID
	fresh  space.Image // the empty leaf of a table that the transaction made, or nil
	edits  []*edit     // in key order
	growth int         // in bytes
	seized bool        // the whole leaf is locked

	// As last seen; other transactions change both.
	room  int
	clock uint64

	// The outcome.
	version uint64
	thinned bool // the leaf became worth merging
}

func (tx *Tx) changeOf(p page.ID) *leafChange {
	c, _ := tx.space.Change(p).(*leafChange)
	return c
}

func (tx *Tx) newChange(t *Table, p page.ID) (*leafChange, error) {
	c := &leafChange{table: t, page: p, fresh: tx.rewritten(p)}
	tx.changes = append(tx.changes, c)
	return c, tx.space.Write(p, c)
}

// withdraw forgets the edits of a table that the transaction drops.
func (t *Table) withdraw() (err error) {
	t.tx.changes = slices.DeleteFunc(t.tx.changes, func(c *leafChange) bool {
		if c.table != t {
			return false
		}
		var left txn.Change
		if c.fresh != nil {
			left = c.fresh
		}
		err = cmp.Or(err, t.tx.space.Write(c.page, left))
		return true
	})
	return err
}

func (c *leafChange) search(key []byte) (int, bool) {
	if n := len(c.edits); n == 0 || bytes.Compare(c.edits[n-1].key, key) < 0 {
		return n, false
	}
	return slices.BinarySearchFunc(c.edits, key, func(e *edit, key []byte) int { return bytes.Compare(e.key, key) })
}

// editOf returns the edit of key, or nil. The change may be nil.
func (c *leafChange) editOf(key []byte) *edit {
	if c != nil {
		if i, found := c.search(key); found {
			return c.edits[i]
		}
	}
	return nil
}

func (c *leafChange) add(e *edit) {
	if i, found := c.search(e.key); found {
		c.account(c.edits[i], -1)
		c.edits[i] = e
	} else {
		c.edits = slices.Insert(c.edits, i, e)
	}
	c.account(e, 1)
}

func (c *leafChange) account(e *edit, sign int) {
	c.growth += sign * (e.size() - e.was.size)
	c.table.tx.pending += sign * (cellHeader + len(e.key) + len(e.value))
}

// stage writes the long values, and splits the leaf if it is known to need it.
func (c *leafChange) stage() error {
	for _, e := range c.edits {
		if err := c.table.respill(e); err != nil {
			return err
		}
	}
	if c.growth > c.room || c.fresh != nil {
		return c.rewrite()
	}
	return nil
}

// Apply implements txn.Change. It moves as few bytes as it can, since they go into the log.
func (c *leafChange) Apply(body []byte) bool {
	l := leaf(body)
	if c.growth > l.room() {
		return false
	}
	wasSparse := l.sparse()
	c.version = l.clock() + 1
	l.setClock(c.version)
	// Rows that go or change size make room before any is added.
	for _, e := range c.edits {
		if e.was.size == 0 {
			continue
		}
		i := l.find(e.key, hashOf(e.key))
		if row := e.cell(c.version); e.size() == e.was.size {
			l.overwrite(i, &row)
		} else {
			l.remove(i)
		}
	}
	for _, e := range c.edits {
		if row := e.cell(c.version); !e.deleted && e.size() != e.was.size {
			l.insert(&row)
		}
	}
	hasSiblings := l.cellsEnd() < len(l) // only a table's sole leaf has neither a low nor a high key
	c.thinned = c.growth < 0 && hasSiblings && (l.count() == 0 || l.sparse() && !wasSparse)
	return true
}

// merge returns the rows of a leaf as they are after the edits.
func (c *leafChange) merge(old []cell, rowOf func(*edit) cell) []cell {
	rows := make([]cell, 0, len(old)+len(c.edits))
	for _, e := range c.edits {
		for len(old) > 0 && bytes.Compare(old[0].key, e.key) < 0 {
			rows, old = append(rows, old[0]), old[1:]
		}
		if e.was.size > 0 {
			old = old[1:]
		}
		if !e.deleted {
			rows = append(rows, rowOf(e))
		}
	}
	return append(rows, old...)
}
