// Package space hands out the volume's pages and takes them back.
//
// The pages are divided into extents. The first page of an extent is its map,
// with one bit for each page in use. Taking or freeing a page changes that bit
// in the caller's own transaction, so no crash can leak a page. Extents are
// opened in order, as they are needed, and a volume of zeros is empty.
//
// Each member allocates from an extent that it has claimed, so that members
// share no map. A claim is only advice: the lock on the bit decides, and when
// nothing else is left a member allocates from another's extent.
package space

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
)

// Kind is the first byte of a page's body. Zero is a page never written.
type Kind = byte

// The kinds of format 1. A new layout of a page takes a new kind.
const (
	KindHeader    Kind = 1 + iota // how many extents are open
	KindMap                       // the first page of an extent
	KindGate                      // whether a backup is running
	KindWiped                     // freed, and marked so that stale hints fail
	KindInner                     // B+tree
	KindLeaf                      // B+tree
	KindValue                     // a value too long for its leaf
	KindRecords                   // record file
	KindBlobIndex                 // blob
	KindBlobData                  // blob
)

// SeedPages counts the pages that the layer above starts from.
const SeedPages = 2

// The pages with a fixed place. Page 0 is the first map.
const (
	headerPage page.ID = 1
	gatePage   page.ID = 2
	// FirstSeed is the first of the SeedPages.
	FirstSeed page.ID = 3

	firstReserved = FirstSeed + SeedPages
	// FixedPages counts the pages that Alloc never returns, the reserve included.
	FixedPages = firstReserved + reservePages
)

const (
	// ExtentPages is the length of an extent, its map included.
	ExtentPages = 4096
	// reservePages are kept for the bookkeeping that deletion may need on a full volume.
	reservePages = 32

	format = 1
)

// Lock records in the pages of this package. In a map, the records below
// ExtentPages stand for its bits.
const (
	recordHeader lock.Record = 0
	recordCopier lock.Record = 1 // in the header
	recordGate   lock.Record = 0
	recordMarks  lock.Record = ExtentPages // only ever read
	// The records from firstUnique up are used once each, in any page.
	firstUnique lock.Record = 1 << 63
)

// Expect returns a DamagedError unless the body of page p is of kind k.
func Expect(p page.ID, body []byte, k Kind) error {
	if body[0] == k {
		return nil
	}
	return &page.DamagedError{Page: p, Reason: fmt.Sprintf("it is of kind %d where kind %d belongs", body[0], k)}
}

// Image is a Change that replaces a body, padding it with zeros.
type Image []byte

// Apply implements txn.Change.
func (i Image) Apply(body []byte) bool {
	clear(body[copy(body, i):])
	return true
}

// The header and the gate each hold one number.
//
//	0      1        8
//	| kind | format | number
func numberImage(k Kind, n uint64) Image {
	return binary.LittleEndian.AppendUint64([]byte{k, format, 7: 0}, n)
}

func readNumber(p page.ID, body []byte, k Kind) (uint64, error) {
	if err := Expect(p, body, k); err != nil {
		return 0, err
	}
	if body[1] != format {
		return 0, fmt.Errorf("the tables on this volume have format %d, and this version of Tarn reads only format %d", body[1], format)
	}
	return binary.LittleEndian.Uint64(body[8:]), nil
}

// extent is an extent's number.
type extent uint64

func extentOf(p page.ID) extent { return extent(p / ExtentPages) }
func bitOf(p page.ID) int       { return int(p % ExtentPages) }

// extentsIn counts the extents of a volume. The last may be short.
func extentsIn(pages page.ID) extent { return extentOf(pages + ExtentPages - 1) }

func (e extent) mapPage() page.ID     { return e.page(0) }
func (e extent) page(bit int) page.ID { return page.ID(e)*ExtentPages + page.ID(bit) }

// span returns the bits of e that Alloc may set on a volume of that many pages.
func (e extent) span(pages page.ID) (first, end int) {
	end = int(min(max(pages, e.mapPage())-e.mapPage(), ExtentPages))
	if e == 0 {
		return int(FixedPages), end
	}
	return 1, end
}

// bitmap has a bit for each page of an extent.
type bitmap [ExtentPages / 8]byte

func (b *bitmap) has(i int) bool { return b[i/8]&(1<<(i%8)) != 0 }
func (b *bitmap) set(i int)      { b[i/8] |= 1 << (i % 8) }
func (b *bitmap) unset(i int)    { b[i/8] &^= 1 << (i % 8) }

func (b *bitmap) add(other *bitmap) {
	for i := range b {
		b[i] |= other[i]
	}
}

func (b *bitmap) remove(other *bitmap) {
	for i := range b {
		b[i] &^= other[i]
	}
}

// vacant counts the unset bits in [first, end).
func (b *bitmap) vacant(first, end int) int {
	n := 0
	for i := first; i < end; i++ {
		if i%8 == 0 && i+8 <= end {
			n += bits.OnesCount8(^b[i/8])
			i += 7
		} else if !b.has(i) {
			n++
		}
	}
	return n
}

// extentMap is the body of a map. The changed bits serve backups.
//
//	0      1       8           520            1032
//	| kind | claim | used bits | changed bits |
type extentMap []byte

const (
	claimAt   = 1
	usedAt    = 8
	changedAt = usedAt + len(bitmap{})
	mapSize   = changedAt + len(bitmap{})
)

// claim is one more than the slot that allocates from an extent.
type claim = byte

const unclaimed claim = 0

func newMap(c claim) extentMap {
	m := make(extentMap, mapSize)
	m[0], m[claimAt] = KindMap, c
	m.used().set(0)
	m.changed().set(0)
	return m
}

func (m extentMap) used() *bitmap    { return (*bitmap)(m[usedAt:]) }
func (m extentMap) changed() *bitmap { return (*bitmap)(m[changedAt:]) }

// mapChange is what one transaction does to one map.
type mapChange struct {
	taken, freed, changed bitmap
	claim                 claim
	first, end            int // the extent's span
}

// Apply implements txn.Change. An extent is claimed from its first allocation
// until it is full.
func (c *mapChange) Apply(body []byte) bool {
	m := extentMap(body)
	m.used().add(&c.taken)
	m.used().remove(&c.freed)
	m.changed().add(&c.changed)
	if m.used().vacant(c.first, c.end) == 0 {
		m[claimAt] = unclaimed
	} else if m[claimAt] == unclaimed {
		m[claimAt] = c.claim
	}
	return true
}
