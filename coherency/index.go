package coherency

import (
	"math/bits"

	"github.com/tarn-db/tarn/internal/page"
)

// index finds a shard's entries by page. It is a hash table chained through the
// entries, so a hit follows fewer pointers than it would in a map.
type index struct {
	buckets []*entry // a power of two of them, and at least two for each entry
	count   int
}

const minBuckets = 8

func newIndex() index { return index{buckets: make([]*entry, minBuckets)} }

// link returns the pointer that leads to a page's entry, or the nil that ends its chain.
func (x *index) link(id page.ID) **entry {
	const golden = 0x9e3779b97f4a7c15
	bucket, _ := bits.Mul64(uint64(id)*golden, uint64(len(x.buckets)))
	link := &x.buckets[bucket]
	for *link != nil && (*link).id != id {
		link = &(*link).next
	}
	return link
}

func (x *index) find(id page.ID) *entry { return *x.link(id) }

func (x *index) add(e *entry) {
	if x.count++; 2*x.count > len(x.buckets) {
		old := *x
		x.buckets = make([]*entry, 2*len(old.buckets))
		for moved := range old.all {
			moved.next, *x.link(moved.id) = nil, moved
		}
	}
	*x.link(e.id) = e
}

func (x *index) remove(id page.ID) {
	if link := x.link(id); *link != nil {
		*link = (*link).next
		x.count--
	}
}

func (x *index) all(yield func(*entry) bool) {
	for _, e := range x.buckets {
		for e != nil {
			next := e.next // yield may change it
			if !yield(e) {
				return
			}
			e = next
		}
	}
}
