package table

import (
	"bytes"
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/txn"
)

// longScan is the number of leaves after which a scan stops pushing other pages
// out of the pool, and fetches that many ahead.
const longScan = 16

// Range selects the keys in [Start, End) that begin with Prefix. Empty parts select all.
type Range struct {
	Start, End, Prefix []byte
	Reverse            bool
	KeysOnly           bool // leaves each Value nil
	ForUpdate          bool // takes write locks
}

func (r Range) bounds() bounds {
	b := bounds{r.Start, r.End}
	if bytes.Compare(r.Prefix, b.low) > 0 {
		b.low = r.Prefix
	}
	if end := prefixEnd(r.Prefix); end != nil && (len(b.high) == 0 || bytes.Compare(end, b.high) < 0) {
		b.high = end
	}
	return b
}

// prefixEnd returns the first key after all that begin with prefix, or nil if there is none.
func prefixEnd(prefix []byte) []byte {
	for i, b := range slices.Backward(prefix) {
		if b != 0xff {
			return append(bytes.Clone(prefix[:i]), b+1)
		}
	}
	return nil
}

// Scan shows the rows of a range in order until visit returns false. A row's
// bytes are valid during the visit. Visit may use the transaction; the scan may
// or may not show what it writes to keys that are still to come.
func (t *Table) Scan(r Range, visit func(Row) (more bool)) error {
	in := intent{record: lock.Whole, mode: lock.Read}
	if r.ForUpdate {
		in.mode = lock.Write
	}
	want := r.bounds()
	goal := target{key: want.low}
	if r.Reverse {
		goal = target{key: want.high, below: true}
	}
	var copied leaf
	var rows []cell
	for leaves := 0; ; leaves++ {
		if err := t.usable(in.mode); err != nil || !want.contain(goal) {
			return err
		}
		if leaves > 0 && leaves%longScan == 0 {
			in.use = txn.Streaming
			if err := t.readAhead(goal, want, in.mode); err != nil {
				return err
			}
		}
		p, err := t.lockLeaf(goal, in, func(l leaf) bool {
			copied = append(copied[:0], l...)
			return l.bounds().contain(goal)
		})
		if err != nil {
			return err
		}
		rows = copied.cells(slices.Grow(rows[:0], copied.count()))
		if c := t.tx.changeOf(p); c != nil {
			rows = c.merge(rows, func(e *edit) cell { return cell{key: e.key, value: e.value} })
		}
		if more, err := t.visitRows(want.clip(rows), r, visit); err != nil || !more {
			return err
		}
		next := copied.bounds().high
		if r.Reverse {
			next = copied.bounds().low
		}
		if len(next) == 0 {
			return nil
		}
		goal.key = bytes.Clone(next)
	}
}

// readAhead loads the leaves that the hints show from goal on, within want and under one parent.
func (t *Table) readAhead(goal target, want bounds, mode lock.Mode) error {
	p, found, err := t.descend(goal, 1, byHints)
	if err != nil || !found {
		return err
	}
	parent, err := t.viewInner(p, byHints)
	if err != nil || parent == nil || parent.table != t.id || parent.level != 1 {
		return err
	}
	first, last := parent.route(target{key: want.low}), parent.route(target{key: want.high, below: true})
	if at := parent.route(goal); goal.below {
		first, last = max(first, at-longScan+1), at
	} else {
		first, last = at, min(last, at+longScan-1)
	}
	var leaves []page.ID
	for i := first; i <= last; i++ {
		leaves = append(leaves, parent.links[i].page)
	}
	return t.tx.space.Load(leaves, mode)
}

// clip returns the part of rows that lies within b.
func (b bounds) clip(rows []cell) []cell {
	compare := func(c cell, key []byte) int { return bytes.Compare(c.key, key) }
	if len(b.high) > 0 {
		end, _ := slices.BinarySearchFunc(rows, b.high, compare)
		rows = rows[:end]
	}
	first, _ := slices.BinarySearchFunc(rows, b.low, compare)
	return rows[first:]
}

func (t *Table) visitRows(rows []cell, r Range, visit func(Row) bool) (more bool, err error) {
	for i := range rows {
		if r.Reverse {
			i = len(rows) - 1 - i
		}
		c := &rows[i]
		row := Row{Key: c.key, Value: c.value, Version: c.version}
		if r.KeysOnly {
			row.Value = nil
		} else if c.spilled {
			if row.Value, err = t.tx.readSpill(decodeSpill(c.value)); err != nil {
				return false, err
			}
		}
		if !visit(row) {
			return false, nil
		}
	}
	return true, nil
}
