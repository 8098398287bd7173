package table

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"
	"sort"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

// recordLinks is the lock on an inner page's content. Keys' locks lie below it.
const recordLinks lock.Record = 1 << 62

// inner is a decoded inner page. It never changes.
//
//	0      1       2       8       16     24
//	| kind | level | count | table | next | links: key length, key, page ...
//
// Leaves are level 0. The first link's key is empty. Next is used only by the
// root of a dropped table, and leads to the root of the one dropped before.
type inner struct {
	page  page.ID
	table uint64
	level int
	next  page.ID
	links []link

	// A search compares heads, the 8 bytes after the prefix that all keys
	// share, and needs the keys themselves only where heads are equal.
	prefix []byte
	heads  []uint64  // of links[1:]
	pages  []page.ID // of links, packed closer
}

// link leads to the keys from low up to the next link's.
type link struct {
	low  []byte
	page page.ID
}

const (
	levelAt     = 1
	nextAt      = 16
	innerHeader = 24
	linkHeader  = 10
)

func (l link) size() int { return linkHeader + len(l.low) }

func innerSize(links []link) int {
	n := innerHeader
	for _, l := range links {
		n += l.size()
	}
	return n - len(links[0].low)
}

func (n *inner) encode(size int) space.Image {
	body := make([]byte, innerHeader, size)
	body[0], body[levelAt] = space.KindInner, byte(n.level)
	le.PutUint16(body[countAt:], uint16(len(n.links)))
	le.PutUint64(body[tableAt:], n.table)
	le.PutUint64(body[nextAt:], uint64(n.next))
	for i, l := range n.links {
		if i == 0 {
			l.low = nil
		}
		body = le.AppendUint64(append(le.AppendUint16(body, uint16(len(l.low))), l.low...), uint64(l.page))
	}
	return body[:size]
}

// decodeInner copies an inner page. It returns nil if the body is anything else.
func decodeInner(p page.ID, body []byte) *inner {
	count := int(le.Uint16(body[countAt:]))
	if body[0] != space.KindInner || body[levelAt] == 0 || count == 0 || count*linkHeader > len(body) {
		return nil
	}
	n := &inner{
		page: p, table: le.Uint64(body[tableAt:]), level: int(body[levelAt]),
		next: page.ID(le.Uint64(body[nextAt:])), links: make([]link, count),
	}
	rest := bytes.Clone(body[innerHeader:])
	for i := range n.links {
		if len(rest) < linkHeader || len(rest) < linkHeader+int(le.Uint16(rest)) {
			return nil
		}
		end := 2 + int(le.Uint16(rest))
		n.links[i] = link{low: rest[2:end:end], page: page.ID(le.Uint64(rest[end:]))}
		rest = rest[end+8:]
	}
	n.index()
	return n
}

func (n *inner) index() {
	n.pages = make([]page.ID, len(n.links))
	for i, l := range n.links {
		n.pages[i] = l.page
	}
	keyed := n.links[1:]
	if len(keyed) == 0 {
		return
	}
	first, last := keyed[0].low, keyed[len(keyed)-1].low
	n.prefix = first[:sharedLen(first, last)]
	n.heads = make([]uint64, len(keyed))
	for i, l := range keyed {
		n.heads[i] = headOf(l.low[min(len(n.prefix), len(l.low)):])
	}
}

func sharedLen(a, b []byte) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

func headOf(key []byte) uint64 {
	if len(key) >= 8 {
		return binary.BigEndian.Uint64(key)
	}
	var head uint64
	for i, b := range key {
		head |= uint64(b) << (56 - 8*i)
	}
	return head
}

// route returns the index of the link that leads to t.
func (n *inner) route(t target) int {
	first, end := 0, len(n.heads)
	if rest, ok := bytes.CutPrefix(t.key, n.prefix); ok && !t.below {
		head := headOf(rest)
		first = countBelow(n.heads, head)
		if first == end || n.heads[first] != head {
			return first
		}
	}
	return first + sort.Search(end-first, func(i int) bool { return !t.atOrAfter(n.links[1+first+i].low) })
}

// countBelow is a binary search without branches, which the CPU would mispredict every other time.
func countBelow(sorted []uint64, x uint64) (count int) {
	for left := len(sorted); left > 0; left /= 2 {
		half := (left + 1) / 2
		_, below := bits.Sub64(sorted[count+half-1], x, 0)
		count += half & -int(below)
	}
	return count
}

// indexOf returns the index of the link to child, or -1.
func (n *inner) indexOf(child page.ID) int {
	return slices.IndexFunc(n.links, func(l link) bool { return l.page == child })
}
