package table

import (
	"context"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

const (
	// reclaimLeaves and reclaimSpills bound what one transaction frees.
	reclaimLeaves = 64
	reclaimSpills = 256
)

// Reclaim frees the pages of all dropped tables.
func (s *Store) Reclaim(ctx context.Context) error {
	if err := s.prepare(ctx); err != nil {
		return err
	}
	_, err := s.reclaim(ctx)
	return err
}

// reclaimSoon reclaims in the background, until done or until the member ends.
// What a failure leaves stays on the list for the next drop, the next member,
// or the first transaction that finds the volume full.
func (s *Store) reclaimSoon() {
	if s.reclaimDue.Add(1) > 1 {
		return
	}
	s.txns.Runtime().Go(func() {
		for due := s.reclaimDue.Load(); due > 0; due = s.reclaimDue.Add(-due) {
			_, _ = s.reclaim(context.Background())
		}
	})
}

// reclaim reports whether it found anything to free.
func (s *Store) reclaim(ctx context.Context) (found bool, err error) {
	_, err = s.run(ctx, false, func(tx *Tx) error {
		root, err := tx.counter(droppedKey, lock.Read)
		found = root != 0
		return err
	})
	for more := found; more && err == nil; {
		_, err = s.run(ctx, true, func(tx *Tx) (err error) {
			more, err = tx.reclaimSome()
			return err
		})
	}
	return found, err
}

// reclaimSome frees the last few pages of the table that was dropped last.
// No table gets its id again, so its pages need no wiping.
func (tx *Tx) reclaimSome() (more bool, err error) {
	first, err := tx.counter(droppedKey, lock.Write)
	if err != nil || first == 0 {
		return false, err
	}
	t := &Table{tx: tx, entry: entry{userClass, "(dropped)"}, tree: tree{root: page.ID(first)}}
	root, err := tx.lockInner(t.root, lock.Write)
	if err != nil {
		return false, err
	}
	if root == nil {
		return false, t.misplaced(t.root)
	}
	t.id = root.table
	if freed, err := t.prune(root); err != nil || !freed {
		return true, err
	}
	return root.next != 0, tx.setCounter(droppedKey, uint64(root.next))
}

// prune frees some of the last pages below n, and n itself if none is left.
func (t *Table) prune(n *inner) (freed bool, err error) {
	before := len(n.links)
	if n.level == 1 {
		err = t.pruneLeaves(n)
	} else {
		var last *inner
		if last, err = t.lockChild(n, before-1); err == nil {
			freed, err = t.prune(last)
		}
		if freed {
			n.links = n.links[:before-1]
		}
	}
	switch {
	case err != nil || len(n.links) == before:
		return false, err
	case len(n.links) > 0:
		return false, t.writeInner(n)
	}
	return true, t.tx.space.Free(n.page)
}

// pruneLeaves frees leaves from the end of n, with their spills, and removes their links.
func (t *Table) pruneLeaves(n *inner) error {
	tx := t.tx
	var batch []page.ID
	for _, l := range n.links[max(len(n.links)-reclaimLeaves, 0):] {
		batch = append(batch, l.page)
	}
	if err := tx.space.Load(batch, lock.Write); err != nil {
		return err
	}
	spills := 0
	spent := func() bool { return spills >= reclaimSpills || tx.space.Written() > tx.space.MaxWritePages()/4 }
	for ; len(batch) > 0 && !spent(); batch = batch[:len(batch)-1] {
		p := batch[len(batch)-1]
		l, err := t.seizeLeaf(p)
		if err != nil {
			return err
		}
		for i := l.count() - 1; i >= 0; i-- {
			if c := l.cell(i); c.spilled {
				if spent() {
					return tx.space.Write(p, space.Image(l))
				}
				if err := tx.freeSpill(decodeSpill(c.value)); err != nil {
					return err
				}
				l.remove(i)
				spills++
			}
		}
		if err := tx.space.Free(p); err != nil {
			return err
		}
		n.links = n.links[:len(n.links)-1]
	}
	return nil
}
