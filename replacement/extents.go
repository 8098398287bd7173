package replacement

import "math/bits"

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
