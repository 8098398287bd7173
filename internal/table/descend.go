package table

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// effort is how much a descent does to be right. The first goes by the hints,
// the next few by the newest inner pages, which a split can still outrun, and
// the last locks them: if that one misses, the tree is damaged.
type effort int

const (
	byHints effort = 0
	byLocks effort = 8
)

// descend returns the page at the given level that leads to goal. If it meets
// a page that does not belong on the way, it returns that one and false.
func (t *Table) descend(goal target, level int, e effort) (page.ID, bool, error) {
	p, parentLevel := t.root, 0
	for {
		n, err := t.viewInner(p, e)
		switch {
		case err != nil:
			return p, false, err
		case n == nil || n.table != t.id || n.level < level || parentLevel != 0 && n.level != parentLevel-1:
			return p, false, nil
		case n.level == level:
			return p, true, nil
		}
		p, parentLevel = n.pages[n.route(goal)], n.level
		if parentLevel-1 == level {
			return p, true, nil
		}
	}
}

// viewInner returns inner page p, or nil if p is something else.
func (t *Table) viewInner(p page.ID, e effort) (n *inner, err error) {
	tx := t.tx
	if e == byLocks || tx.rewritten(p) != nil {
		return tx.lockInner(p, lock.Read)
	}
	if e == byHints {
		if n := tx.store.hints.get(p); n != nil {
			return n, nil
		}
	}
	err = tx.space.Peek(p, txn.Uncounted, func(body []byte) { n = decodeInner(p, body) })
	if n != nil {
		tx.store.hints.put(n)
	}
	return n, err
}

func (tx *Tx) lockInner(p page.ID, mode lock.Mode) (n *inner, err error) {
	access := txn.Access{Page: p, Record: recordLinks, Mode: mode, Use: txn.Uncounted}
	err = tx.read(access, func(body []byte) { n = decodeInner(p, body) })
	return n, err
}

// intent is a lock to be taken in a leaf that is yet to be found.
type intent struct {
	record lock.Record
	mode   lock.Mode
	use    txn.Use
	again  bool // if the lock is held already, this is no new access
}

func (t *Table) access(p page.ID, in intent) txn.Access {
	a := txn.Access{Page: p, Record: in.record, Mode: in.mode, Use: in.use}
	if c := t.tx.changeOf(p); c != nil && c.seized {
		a.Record = lock.Whole // a bulk load needs no lock for each key
	} else if in.again && t.tx.space.Holds(p, in.record, lock.Read) {
		a.Use = txn.Uncounted
	}
	if t.class == catalogClass {
		a.Use = txn.Uncounted
	}
	return a
}

// lockLeaf finds the leaf for goal and takes the intended lock in it.
// See is shown each leaf of the table that is tried, and says whether it is the one.
func (t *Table) lockLeaf(goal target, in intent, see func(leaf) bool) (page.ID, error) {
	for e := byHints; ; e++ {
		p, found, err := t.descend(goal, 0, e)
		if found {
			err = t.tx.read(t.access(p, in), func(body []byte) {
				leaf(body).warm()
				found = leaf(body).belongsTo(t.id) && see(body)
			})
		}
		if found || err != nil {
			return p, err
		}
		if e == byLocks {
			return p, t.misplaced(p)
		}
	}
}

// lockParent locks the inner page at the given level that links to child, one
// of whose keys is goal. A page has one parent and freed inner pages are wiped,
// so holding the link proves the page right, however it was found.
func (t *Table) lockParent(goal target, level int, child page.ID) (parent *inner, index int, err error) {
	for e := byHints; ; e++ {
		p, found, err := t.descend(goal, level, e)
		if found {
			parent, err = t.tx.lockInner(p, lock.Write)
		}
		if err != nil {
			return nil, 0, err
		}
		if parent != nil && parent.table == t.id && parent.level == level {
			if index = parent.indexOf(child); index >= 0 {
				return parent, index, nil
			}
		}
		if e == byLocks {
			return nil, 0, t.misplaced(p)
		}
	}
}

// lockChild locks the inner page that a locked page links to.
func (t *Table) lockChild(parent *inner, index int) (*inner, error) {
	p := parent.links[index].page
	n, err := t.tx.lockInner(p, lock.Write)
	if err == nil && (n == nil || n.table != t.id || n.level != parent.level-1) {
		err = t.misplaced(p)
	}
	return n, err
}

// seizeLeaf locks all of a leaf that is known to be the table's, and returns a copy.
func (t *Table) seizeLeaf(p page.ID) (l leaf, err error) {
	access := txn.Access{Page: p, Record: lock.Whole, Mode: lock.Write, Use: txn.Uncounted}
	err = t.tx.read(access, func(body []byte) { l = append(l, body...) })
	if err == nil && !l.belongsTo(t.id) {
		err = t.misplaced(p)
	}
	return l, err
}

func (t *Table) misplaced(p page.ID) error {
	return &page.DamagedError{Page: p, Reason: fmt.Sprintf("it is not the page that %s leads to; run tarn check", t.entry)}
}

// read is Read that shows the pages which this transaction has replaced.
func (tx *Tx) read(a txn.Access, see func(body []byte)) error {
	if image := tx.rewritten(a.Page); image != nil {
		see(image)
		return nil
	}
	return tx.space.Read(a, see)
}

func (tx *Tx) rewritten(p page.ID) space.Image {
	switch c := tx.space.Change(p).(type) {
	case space.Image:
		return c
	case *leafChange:
		return c.fresh
	}
	return nil
}

func (t *Table) writeInner(n *inner) error {
	t.tx.reshaped = append(t.tx.reshaped, n.page)
	return t.tx.space.Write(n.page, n.encode(t.tx.store.bodySize))
}

// discard frees a locked page of the tree, and wipes it so that no stale hint is believed.
func (t *Table) discard(p page.ID) error {
	if err := t.tx.space.Free(p); err != nil {
		return err
	}
	t.tx.reshaped = append(t.tx.reshaped, p)
	wiped := make(space.Image, t.tx.store.bodySize)
	wiped[0] = space.KindWiped
	return t.tx.space.Write(p, wiped)
}

func (t *Table) alloc(n int) ([]page.ID, error) {
	if t.class != userClass && !t.optional {
		return t.tx.space.AllocUrgent(n)
	}
	return t.tx.space.Alloc(n)
}
