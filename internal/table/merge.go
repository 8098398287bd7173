package table

import (
	"context"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

const (
	// mergePatience is how long a merge may wait for other transactions' locks.
	mergePatience = time.Second
	// mergesAtOnce bounds the leaves that one transaction merges.
	mergesAtOnce = 2
)

// tidy frees what a committed transaction left empty. The tree is sound
// without it, so a merge that fails is left for a later deletion to repeat.
func (s *Store) tidy(ctx context.Context, tx *Tx) {
	if len(tx.dropped) > 0 {
		s.reclaimSoon()
	}
	for _, c := range tx.changes {
		if c.thinned && s.mergeAround(ctx, c.table, c.edits[0].key) != nil {
			return
		}
	}
}

func (s *Store) mergeAround(ctx context.Context, old *Table, key []byte) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.txns.Runtime().Go(func() {
		sched.Sleep(ctx, s.txns.Runtime(), mergePatience)
		cancel()
	})
	_, err := s.run(ctx, true, func(tx *Tx) (err error) {
		t := &tx.catalog
		if old.class != catalogClass {
			t, err = tx.open(old.entry, lock.Read)
		}
		for i, merged := 0, true; i < mergesAtOnce && merged && err == nil; i++ {
			merged, err = t.mergeLeaf(target{key: key})
		}
		return err
	})
	return err
}

// roomy is the most that a merge may fill a page, so that it is not split again at once.
func roomy(bodySize int) int { return bodySize * 3 / 4 }

// mergeLeaf joins the leaf for goal with a sibling, if it is sparse and they fit a page.
func (t *Table) mergeLeaf(goal target) (merged bool, err error) {
	sparse := false
	p, err := t.lockLeaf(goal, intent{record: lock.Whole, mode: lock.Write, use: txn.Uncounted}, func(l leaf) bool {
		sparse = l.sparse()
		return l.bounds().contain(goal)
	})
	if err != nil || !sparse {
		return false, err
	}
	parent, i, err := t.lockParent(goal, 1, p)
	if err != nil {
		return false, err
	}
	return t.mergeChild(goal, parent, i)
}

// mergeChild tries to join a child of parent with the one before it, or else the one after.
func (t *Table) mergeChild(goal target, parent *inner, i int) (merged bool, err error) {
	join := t.joinInner
	if parent.level == 1 {
		join = t.joinLeaves
	}
	for right := max(i, 1); right <= i+1 && right < len(parent.links); right++ {
		if merged, err = join(parent, right); err != nil {
			return false, err
		} else if merged {
			return true, t.disown(goal, parent, right)
		}
	}
	return false, nil
}

// joinLeaves moves the rows of a child of parent into the child before it, if they fit.
func (t *Table) joinLeaves(parent *inner, right int) (bool, error) {
	into := parent.links[right-1].page
	l, err := t.seizeLeaf(into)
	if err != nil {
		return false, err
	}
	r, err := t.seizeLeaf(parent.links[right].page)
	if err != nil {
		return false, err
	}
	both := piece{bounds{l.bounds().low, r.bounds().high}, r.cells(l.cells(nil))}
	if size := both.size(); size > len(l) || size > roomy(len(l)) && l.count() > 0 && r.count() > 0 {
		return false, nil
	}
	return true, t.tx.space.Write(into, space.Image(newLeaf(len(l), t.id, max(l.clock(), r.clock()), both.bounds, both.rows)))
}

// joinInner is joinLeaves for inner pages.
func (t *Table) joinInner(parent *inner, right int) (bool, error) {
	l, err := t.lockChild(parent, right-1)
	if err != nil {
		return false, err
	}
	r, err := t.lockChild(parent, right)
	if err != nil {
		return false, err
	}
	limit := t.tx.store.bodySize
	if len(l.links) > 1 && len(r.links) > 1 {
		limit = roomy(limit)
	}
	r.links[0].low = parent.links[right].low
	if l.links = append(l.links, r.links...); innerSize(l.links) > limit {
		return false, nil
	}
	return true, t.writeInner(l)
}

// disown frees a child of n whose content has moved, and shrinks the tree above it.
func (t *Table) disown(goal target, n *inner, i int) error {
	if err := t.discard(n.links[i].page); err != nil {
		return err
	}
	n.links = slices.Delete(n.links, i, i+1)
	for n.page == t.root && n.level > 1 && len(n.links) == 1 {
		only, err := t.lockChild(n, 0)
		if err != nil {
			return err
		}
		n.level, n.links = only.level, only.links
		if err := t.discard(only.page); err != nil {
			return err
		}
	}
	if err := t.writeInner(n); err != nil || n.page == t.root || innerSize(n.links) > t.tx.store.bodySize/4 {
		return err
	}
	parent, i, err := t.lockParent(goal, n.level+1, n.page)
	if err == nil {
		_, err = t.mergeChild(goal, parent, i)
	}
	return err
}
