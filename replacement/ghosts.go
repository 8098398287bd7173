package replacement

import "math/bits"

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

// places returns where a page may be remembered, and the tag by which it is known there.
func (g ghosts) places(id uint64) (places []ghost, tag uint32) {
	hash := (id + 1) * 0x9e3779b97f4a7c15 // Fibonacci hashing
	set, rest := bits.Mul64(hash, uint64(len(g)/ghostWays))
	return g[set*ghostWays:][:ghostWays], uint32(rest>>32) | 1
}

func (g ghosts) remember(id uint64, u usage, c class, now tick) {
	places, tag := g.places(id)
	best := &places[0] // an empty place, or else the oldest
	for i := range places {
		if p := &places[i]; p.tag == 0 || best.tag != 0 && now-p.at > now-best.at {
			best = p
		}
	}
	*best = ghost{tag, u, c}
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
