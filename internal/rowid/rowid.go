// Package rowid numbers rows, so that nodes can tell client caches in a few
// bytes what has changed. Two rows may share a number; that costs a cache a
// copy, and never its correctness.
package rowid

import (
	"math"

	"github.com/cespare/xxhash/v2"
)

// ID is a hash of a row's table and of its key up to the last byte, followed by that byte.
type ID uint64

// All stands for every row.
const All ID = 0

// Group names the rows whose keys differ only in their last byte.
type Group uint64

// Of numbers a row. Its key is not empty. The numbers are stored on volumes.
func Of(table string, key []byte) ID {
	const odd = 0x9e3779b97f4a7c15
	last := len(key) - 1
	hash := xxhash.Sum64String(table)*odd ^ xxhash.Sum64(key[:last])
	return ID(max(hash>>8, 1)<<8 | uint64(key[last]))
}

// Group returns the row's group.
func (id ID) Group() Group { return Group(id >> 8) }

// Change says that copies of a row are out of date up to some version. A copy
// of a later version already shows the change.
type Change struct {
	Row      ID
	Outdated uint64
}

// AnyVersion outdates every copy.
const AnyVersion = math.MaxUint64

// The change log has Lanes lanes for each slot of the volume. A lane takes one
// commit at a time, so Lanes is how many can share a flush.
const (
	Slots = 64
	Lanes = 32
)

// Cursor is a place in the change log: how many changes of each lane lie before
// it. Lanes beyond its end count as 0.
type Cursor []uint64

// At returns the count of a lane.
func (c Cursor) At(lane int) uint64 {
	if lane < len(c) {
		return c[lane]
	}
	return 0
}

// Ahead returns how many changes lie before c and not before since.
func (c Cursor) Ahead(since Cursor) (changes uint64) {
	for lane, count := range c {
		changes += count - min(count, since.At(lane))
	}
	return changes
}

// Earliest returns the latest cursor that is ahead of neither.
func Earliest(a, b Cursor) Cursor {
	both := make(Cursor, min(len(a), len(b)))
	for lane := range both {
		both[lane] = min(a[lane], b[lane])
	}
	return both
}
