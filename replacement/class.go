package replacement

// role is what a cached copy means to the cluster.
type role uint8

const (
	stale      role = iota // a newer version exists
	guest                  // a peer's victim, not yet used here
	streamed               // read by a scan
	secondCopy             // a peer has custody
	lastCopy               // clean, and in this node's custody
	dirty
)

// transient reports whether a use on this node ends the role. The pages of such a role are one class.
func (r role) transient() bool { return r < secondCopy }

// lossCost is what one more use of a page costs once its copy is gone, in disk
// reads.
var lossCost = [...]float64{
	stale:      0,
	guest:      1,
	streamed:   1,
	secondCopy: 0.01, // a fetch from a peer
	lastCopy:   1,
	dirty:      2.5, // a read, a write, and under ARIES/SD the only copy that peers can ask for
}

// usageSteps divides pages by their count of uses, which fades with time.
var usageSteps = [...]float32{1.2, 2.2, 3.5, 7, 14}

// class groups the pages that adaptive expects to behave alike. Each role that is
// not transient is divided by usage, and by whether the page's extent is busy.
type class uint8

const (
	classesPerRole = 2 * (len(usageSteps) + 1)
	classCount     = int(secondCopy) + int(dirty-secondCopy+1)*classesPerRole
)

func classify(r role, uses float32, busy bool) class {
	if r.transient() {
		return class(r)
	}
	c := int(secondCopy) + int(r-secondCopy)*classesPerRole
	for _, step := range usageSteps {
		if uses > step {
			c += 2
		}
	}
	if busy {
		c++
	}
	return class(c)
}

func (c class) role() role {
	if role(c).transient() {
		return role(c)
	}
	return secondCopy + role((int(c)-int(secondCopy))/classesPerRole)
}
