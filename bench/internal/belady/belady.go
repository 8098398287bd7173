// Package belady counts the hits of Belady's optimal replacement in one pass.
//
// A hit means that a page stayed cached from one access to its next. One frame
// always serves the current access, so the most hits is the most such intervals
// that the other frames can hold. Intervals arrive in order of their ends, and
// then it is optimal to give each to the frame that became free last before it
// began. No look into the future is needed, and no copy of the trace.
package belady

import "github.com/google/btree"

// Optimum simulates one pool. Its memory grows with the distinct pages.
type Optimum struct {
	Hits, Accesses uint64

	lastAccess map[uint64]uint64
	unused     int                   // frames that have held no interval yet
	freeSince  *btree.BTreeG[uint64] // for each other frame, when its last interval ended
}

// New returns an empty pool of at least one frame.
func New(frames int) *Optimum {
	return &Optimum{lastAccess: map[uint64]uint64{}, unused: frames - 1, freeSince: btree.NewOrderedG[uint64](32)}
}

// Access adds the next access of the trace.
func (o *Optimum) Access(page uint64) {
	o.Accesses++
	last, seen := o.lastAccess[page]
	o.lastAccess[page] = o.Accesses
	if seen && (last+1 == o.Accesses || o.hold(last+1, o.Accesses)) {
		o.Hits++
	}
}

// hold gives a frame the interval from start to before end, if one is free.
func (o *Optimum) hold(start, end uint64) bool {
	var latest uint64
	o.freeSince.DescendLessOrEqual(start, func(since uint64) bool {
		latest = since
		return false
	})
	switch {
	case latest > 0:
		o.freeSince.Delete(latest)
	case o.unused > 0:
		o.unused--
	default:
		return false
	}
	o.freeSince.ReplaceOrInsert(end)
	return true
}
