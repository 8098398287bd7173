package space

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/txn"
)

// Run is a row of neighbouring pages. It steps over the maps on its way.
type Run struct {
	First page.ID
	Len   uint64
}

// At returns the run's page number i, counted from 0.
func (r Run) At(i uint64) page.ID {
	const between = ExtentPages - 1
	past := uint64(bitOf(r.First)-1) + i
	return (extentOf(r.First) + extent(past/between)).page(1 + int(past%between))
}

// AllocRun takes the first n free pages that lie in a row. It neither locks nor loads them.
func (tx *Tx) AllocRun(n uint64) (Run, error) {
	for {
		run, err := tx.findRun(n)
		if err != nil {
			return Run{}, err
		}
		first, last := extentOf(run.First), extentOf(run.At(n-1))
		if maps := int(last-first) + 1; maps > tx.MaxWritePages()/2 {
			return Run{}, fmt.Errorf("%w: taking %d pages at once changes %d maps; use a larger pool and log", errs.ErrPoolTooSmall, n, maps)
		}
		if err := tx.store.openUpTo(tx.Context(), last+1, unclaimed); err != nil {
			return Run{}, err
		}
		if free, err := tx.lockRun(run); err != nil {
			return Run{}, err
		} else if free {
			return run, tx.markRun(run, func(c *mapChange) *bitmap { return &c.taken })
		}
	}
}

// FreeRun gives a run back as of the commit.
func (tx *Tx) FreeRun(run Run) error {
	return tx.markRun(run, func(c *mapChange) *bitmap { return &c.freed })
}

func (tx *Tx) findRun(n uint64) (Run, error) {
	opened, err := tx.opened()
	if err != nil {
		return Run{}, err
	}
	var run Run
	longest, pages := uint64(0), tx.Pages()
	for e := range extentsIn(pages) {
		var used bitmap
		if e < opened {
			if used, _, err = tx.peekMap(e); err != nil {
				return Run{}, err
			}
		}
		for bit, end := e.span(pages); bit < end; bit++ {
			if used.has(bit) {
				run.Len = 0
				continue
			}
			if run.Len == 0 {
				run.First = e.page(bit)
			}
			run.Len++
			if run.Len == n {
				return run, nil
			}
			longest = max(longest, run.Len)
		}
	}
	return Run{}, fmt.Errorf("%d free pages in a row are needed, and the longest row has %d: %w", n, longest, errFull)
}

// lockRun locks all bits of the maps that a run touches, and reports whether its pages are still free.
func (tx *Tx) lockRun(run Run) (free bool, err error) {
	free = true
	for i := uint64(0); i < run.Len && free && err == nil; {
		e := extentOf(run.At(i))
		err = tx.readMap(txn.Access{Page: e.mapPage(), Record: lock.Whole, Mode: lock.Write, Use: txn.Uncounted}, func(m extentMap) {
			for ; i < run.Len && extentOf(run.At(i)) == e; i++ {
				free = free && !m.used().has(bitOf(run.At(i)))
			}
		})
	}
	return free, err
}

func (tx *Tx) markRun(run Run, bits func(*mapChange) *bitmap) error {
	for i := range run.Len {
		p := run.At(i)
		c, err := tx.changeMap(extentOf(p))
		if err != nil {
			return err
		}
		bits(c).set(bitOf(p))
	}
	return nil
}
