package table

import (
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/page"
)

const (
	// hintBytes is the size of the pages whose decoded form a member keeps.
	// Decoded, they take up to five times as much.
	hintBytes = 8 << 20
	hintWays  = 4
)

// hints caches decoded inner pages. Any of them may be out of date. A lookup
// writes no memory, so readers on different cores do not slow each other.
type hints struct {
	sets  [][hintWays]atomic.Pointer[inner] // a power of two of them
	turns atomic.Uint32
}

func newHints(pageSize int) *hints {
	return &hints{sets: make([][hintWays]atomic.Pointer[inner], hintBytes/pageSize/hintWays)}
}

func (h *hints) set(p page.ID) *[hintWays]atomic.Pointer[inner] {
	const golden = 0x9e3779b97f4a7c15
	return &h.sets[(uint64(p)*golden>>40)&uint64(len(h.sets)-1)]
}

func (h *hints) get(p page.ID) *inner {
	set := h.set(p)
	for i := range set {
		if n := set[i].Load(); n != nil && n.page == p {
			return n
		}
	}
	return nil
}

func (h *hints) put(n *inner) {
	h.forget(n.page)
	set := h.set(n.page)
	for i := range set {
		if set[i].CompareAndSwap(nil, n) {
			return
		}
	}
	set[h.turns.Add(1)%hintWays].Store(n)
}

func (h *hints) forget(p page.ID) {
	set := h.set(p)
	for i := range set {
		if n := set[i].Load(); n != nil && n.page == p {
			set[i].CompareAndSwap(n, nil)
		}
	}
}
