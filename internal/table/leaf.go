package table

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"sort"

	"github.com/cespare/xxhash/v2"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/space"
)

var le = binary.LittleEndian

// leaf is the body of a page of rows.
//
//	0      2       4     6      8       16      24    26     28
//	| kind | count | top | dead | table | clock | low | high | tags | offsets | ... | cells | low key | high key |
//
// The leaf holds the keys in [low key, high key); an empty high key is no
// bound. Each row has a tag, which is a byte of its key's hash, and the offset
// of its cell, both in key order. Cells grow down to top, and dead counts the
// bytes between them that are no longer used. The clock is the highest version
// that any key in the leaf's range has had.
type leaf []byte

const (
	countAt    = 2
	topAt      = 4
	deadAt     = 6
	tableAt    = 8
	clockAt    = 16
	lowAt      = 24
	highAt     = 26
	leafHeader = 28

	slotSize = 3 // a tag and an offset
)

// cell is a row as a leaf stores it.
//
//	0            2              4         12
//	| key length | value length | version | key | value
type cell struct {
	key, value []byte
	version    uint64
	spilled    bool // the value is a spill's address
}

const (
	cellHeader  = 12
	spilledMark = 0xffff // in place of the value's length
)

// size is the room that the row takes in a leaf.
func (c *cell) size() int { return slotSize + cellHeader + len(c.key) + len(c.value) }

// maxCell is the largest row kept whole in a leaf. Such a row fits between two keys of MaxKey bytes.
func maxCell(bodySize int) int { return (bodySize - leafHeader) / 3 }

func (c *cell) encode(to []byte) {
	le.PutUint16(to, uint16(len(c.key)))
	le.PutUint16(to[2:], uint16(len(c.value)))
	if c.spilled {
		le.PutUint16(to[2:], spilledMark)
	}
	le.PutUint64(to[4:], c.version)
	copy(to[cellHeader+copy(to[cellHeader:], c.key):], c.value)
}

// keyHash names a key's lock and gives its tag.
type keyHash uint64

func hashOf(key []byte) keyHash { return keyHash(xxhash.Sum64(key)) }

func (h keyHash) tag() byte           { return byte(h) }
func (h keyHash) record() lock.Record { return lock.Record(h) % recordLinks }

// newLeaf lays out cells, which must be in order and fit.
func newLeaf(size int, table, clock uint64, b bounds, cells []cell) leaf {
	l := make(leaf, size)
	l[0] = space.KindLeaf
	le.PutUint64(l[tableAt:], table)
	l.setClock(clock)
	l.set(lowAt, len(b.low))
	l.set(highAt, len(b.high))
	l.set(countAt, len(cells))
	top := size - len(b.low) - len(b.high)
	copy(l[top+copy(l[top:], b.low):], b.high)
	l.set(topAt, top)
	for i := range cells {
		l.place(i, &cells[i])
	}
	return l
}

// leafSize is the room that a leaf of these cells needs.
func leafSize(b bounds, cells []cell) int {
	n := leafHeader + len(b.low) + len(b.high)
	for i := range cells {
		n += cells[i].size()
	}
	return n
}

func (l leaf) get(at int) int { return int(le.Uint16(l[at:])) }
func (l leaf) set(at, n int)  { le.PutUint16(l[at:], uint16(n)) }

func (l leaf) count() int            { return l.get(countAt) }
func (l leaf) clock() uint64         { return le.Uint64(l[clockAt:]) }
func (l leaf) setClock(clock uint64) { le.PutUint64(l[clockAt:], clock) }
func (l leaf) offsetAt(i int) int    { return leafHeader + l.count() + 2*i }

// warm has the CPU fetch the tags and offsets along with the header, not one after another.
func (l leaf) warm() {
	const line = 64
	runtime.KeepAlive(l[line] | l[2*line] | l[3*line] | l[4*line] | l[5*line] | l[6*line])
}

// belongsTo reports whether a body is a leaf of the table. Nothing else may be asked of other bodies.
func (l leaf) belongsTo(table uint64) bool {
	return l[0] == space.KindLeaf && le.Uint64(l[tableAt:]) == table
}

func (l leaf) cellsEnd() int { return len(l) - l.get(lowAt) - l.get(highAt) }

func (l leaf) bounds() bounds {
	high := len(l) - l.get(highAt)
	return bounds{low: l[l.cellsEnd():high:high], high: l[high:]}
}

// gap is the room between the offsets and the cells.
func (l leaf) gap() int  { return l.get(topAt) - leafHeader - slotSize*l.count() }
func (l leaf) room() int { return l.gap() + l.get(deadAt) }

// sparse reports whether the leaf should be merged with a neighbour.
func (l leaf) sparse() bool { return l.count() == 0 || l.room() > len(l)*3/4 }

func (l leaf) key(i int) []byte {
	at := l.get(l.offsetAt(i))
	return l[at+cellHeader:][:l.get(at)]
}

func (l leaf) cell(i int) cell {
	at := l.get(l.offsetAt(i))
	keyLen, valueLen := l.get(at), l.get(at+2)
	spilled := valueLen == spilledMark
	if spilled {
		valueLen = spillSize
	}
	data := l[at+cellHeader:][: keyLen+valueLen : keyLen+valueLen]
	return cell{key: data[:keyLen:keyLen], value: data[keyLen:], version: le.Uint64(l[at+4:]), spilled: spilled}
}

// cells appends the rows, which point into the leaf.
func (l leaf) cells(to []cell) []cell {
	for i := range l.count() {
		to = append(to, l.cell(i))
	}
	return to
}

// find returns the index of key, or -1. Going by the tags touches three cache
// lines where a binary search touches ten.
func (l leaf) find(key []byte, h keyHash) int {
	tags := l[leafHeader:][:l.count()]
	for i := 0; ; i++ {
		skip := bytes.IndexByte(tags[i:], h.tag())
		if skip < 0 {
			return -1
		}
		if i += skip; bytes.Equal(l.key(i), key) {
			return i
		}
	}
}

// place writes c below the other cells, as row i.
func (l leaf) place(i int, c *cell) {
	top := l.get(topAt) - (c.size() - slotSize)
	c.encode(l[top:])
	l.set(topAt, top)
	l.set(l.offsetAt(i), top)
	l[leafHeader+i] = hashOf(c.key).tag()
}

// overwrite replaces row i with a row of the same key and size.
func (l leaf) overwrite(i int, c *cell) { c.encode(l[l.get(l.offsetAt(i)):]) }

// insert adds a key that the leaf does not have, and has room for.
func (l leaf) insert(c *cell) {
	if l.gap() < c.size() {
		copy(l, newLeaf(len(l), le.Uint64(l[tableAt:]), l.clock(), l.bounds(), l.cells(make([]cell, 0, l.count()))))
	}
	n := l.count()
	i := sort.Search(n, func(i int) bool { return bytes.Compare(l.key(i), c.key) > 0 })
	tag, offset, end := leafHeader+i, l.offsetAt(i), l.offsetAt(n)
	copy(l[offset+slotSize:], l[offset:end])
	copy(l[tag+1:], l[tag:offset])
	l.set(countAt, n+1)
	l.place(i, c)
}

func (l leaf) remove(i int) {
	old, n := l.cell(i), l.count()
	l.set(deadAt, l.get(deadAt)+old.size()-slotSize)
	tag, offset, end := leafHeader+i, l.offsetAt(i), l.offsetAt(n)
	copy(l[tag:], l[tag+1:offset])
	copy(l[offset-1:], l[offset+2:end])
	l.set(countAt, n-1)
}

// wellFormed reports whether the leaf's lengths and offsets agree with each other.
func (l leaf) wellFormed() bool {
	top, end := l.get(topAt), l.cellsEnd()
	if l.gap() < 0 || top > end {
		return false
	}
	live := 0
	for i := range l.count() {
		at := l.get(l.offsetAt(i))
		if at < top || at+cellHeader > end {
			return false
		}
		valueLen := l.get(at + 2)
		if valueLen == spilledMark {
			valueLen = spillSize
		}
		size := cellHeader + l.get(at) + valueLen
		if at+size > end {
			return false
		}
		live += size
	}
	return live+l.get(deadAt) == end-top
}
