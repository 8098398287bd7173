package replacement

import "math/bits"

// tick is adaptive's clock, which counts uses. Only differences matter, so it may wrap.
type tick uint32

// usage is a count of uses that fades.
type usage struct {
	count float32
	at    tick // the last use
}

// add counts a use at now. The count so far halves if halfLife ticks have passed.
func (u *usage) add(now tick, halfLife float32) {
	u.count = u.count*halfLife/(halfLife+float32(now-u.at)) + 1
	u.at = now
}

const (
	ghostsPerFrame = 8
	ghostWays      = 4 // places in which one page may be remembered
)

// ghost is what is remembered of an evicted page.
type ghost struct {
	tag uint32 // part of the page's hash; 0 marks an empty place
	usage
	class class
}

// ghosts remembers evicted pages, forgetting the least recently used first.
type ghosts []ghost

func (g ghosts) places(id uint64) (places []ghost, tag uint32) {
	hash := (id + 1) * 0x9e3779b97f4a7c15
	set, rest := bits.Mul64(hash, uint64(len(g)/ghostWays))
	return g[set*ghostWays:][:ghostWays], uint32(rest>>32) | 1
}

func (g ghosts) remember(id uint64, u usage, c class, now tick) {
	places, tag := g.places(id)
	oldest := &places[0]
	for i := range places {
		if p := &places[i]; p.tag == 0 || oldest.tag != 0 && now-p.at > now-oldest.at {
			oldest = p
		}
	}
	*oldest = ghost{tag, u, c}
}

// take returns a page's ghost and forgets it.
func (g ghosts) take(id uint64) (ghost, bool) {
	places, tag := g.places(id)
	for i, p := range places {
		if p.tag == tag {
			places[i] = ghost{}
			return p, true
		}
	}
	return ghost{}, false
}

const (
	extentPages = 64
	minExtents  = 1024
	// An extent is busy if it has at least this share of the typical heat.
	busyShare = 0.9
	// typicalWindow is the number of accesses over which the typical heat is averaged.
	typicalWindow = 128
)

// extents finds the parts of the volume that this node works in. Neighbouring
// pages pool their evidence, so it learns in thousands of accesses what the
// paper's policies must be told.
type extents struct {
	heat    []usage // by extent number; its length is a power of two, and far extents share a place
	typical float32 // the mean heat of the extent that an access falls in
}

func newExtents(frames int) extents {
	return extents{heat: make([]usage, max(minExtents, 1<<bits.Len(uint(frames/4))))}
}

// use counts an access, and reports whether the page's extent is busy.
func (e *extents) use(id uint64, now tick, halfLife float32) bool {
	heat := &e.heat[id/extentPages&uint64(len(e.heat)-1)]
	heat.add(now, halfLife)
	e.typical += (heat.count - e.typical) / typicalWindow
	return heat.count > busyShare*e.typical
}
