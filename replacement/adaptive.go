package replacement

import "math/bits"

// A tick is one use of a page, and a turn is as many ticks as the pool has
// frames. Times are in turns, so that they suit a pool of any size.
const (
	minTurn       = 64 // ticks in a turn of the smallest pools
	usageHalfLife = 32 // turns in which a page's count of uses halves
	memoryTurns   = 64 // turns over which reuse is measured
	burstsPerTurn = 16 // uses closer together than this part of a turn count as one
	firstBracket  = 32 // the first age bracket lasts this part of a turn
	learnsPerTurn = 8
	minLearnTicks = 256
)

const (
	// looseBelow is the count of uses under which a page outside this node's
	// busy extents is better kept by the peer that asks for it.
	looseBelow = 3.5
	// guestMargin is how many times the best victim's worth a guest must bring.
	// Without it, equally loaded nodes would swap their victims for no gain.
	guestMargin = 4
	// idleAfter is the lead of peers' questions over its own accesses at which a node calls
	// itself idle. Its clock has stopped then, and what it learnt is out of date.
	idleAfter = 8
)

// adaptive evicts the page that is worth least. It sorts pages into classes,
// keeps each class in order of last use, and learns from reuse what a class is
// worth at each age. So only the two ends of each queue need comparing. It
// ignores Page.Local.
type adaptive struct {
	pages   []resident // by frame
	queues  queues     // one a class
	reuse   reuse
	ghosts  ghosts
	extents extents

	now       tick
	turn      tick // ticks in a pool turn
	nextLearn tick
	idleness  int // peers' questions less own accesses, from 0 to twice idleAfter
	// Each tick samples one frame and one ghost, to measure where time is spent.
	frameHand, ghostHand int
}

// resident is what adaptive knows of the page in a frame.
type resident struct {
	id uint64
	usage
	role     role
	class    class
	dirty    bool // as the pool last said; the role may be stale meanwhile
	busy     bool // its extent was busy at its last use here
	arriving bool // the access that brought it is still to come, and is no hit
}

func newAdaptive(frames int) Policy {
	turn := max(frames, minTurn)
	a := &adaptive{
		pages:   make([]resident, turn),
		queues:  newQueues(classCount, frames),
		ghosts:  make(ghosts, ghostsPerFrame*turn),
		extents: newExtents(frames),
		turn:    tick(turn),
	}
	a.learn()
	return a
}

func (a *adaptive) Admit(f Frame, p Page) {
	a.Remove(f)
	a.pages = grown(a.pages, int(f)+1)
	r := resident{id: p.ID, usage: usage{at: a.now}, role: lastCopy, dirty: p.Dirty, arriving: !p.Guest}
	switch {
	case p.Dirty:
		r.role = dirty
	case p.Guest:
		r.role = guest
		a.advance() // guests are all that ages the pages of an idle node
	}
	if !p.Guest {
		if g, ok := a.ghosts.take(p.ID); ok {
			a.reuse.seen[g.class][a.bracket(g.at)].ownUses++
			r.usage = g.usage
		}
	}
	a.pages[f] = r
	a.requeue(f)
}

func (a *adaptive) Touch(f Frame) {
	if !a.queues.has(f) {
		return
	}
	r := &a.pages[f]
	if !r.arriving {
		a.observed(r).ownUses++
	}
	r.arriving = false
	a.idleness = max(a.idleness-1, 0)
	if r.dirty {
		r.role = dirty
	} else if r.role.transient() {
		r.role = lastCopy
	}
	r.busy = a.extents.use(r.id, a.now, a.halfLife())
	a.use(f)
}

// use counts a use of the page in f, by this node or a peer.
func (a *adaptive) use(f Frame) {
	r := &a.pages[f]
	a.advance()
	if r.count == 0 || a.now-r.at > a.turn/burstsPerTurn {
		r.add(a.now, a.halfLife())
	}
	r.at = a.now
	a.requeue(f)
}

func (a *adaptive) Sent(f Frame, t Transfer) {
	if !a.queues.has(f) {
		return
	}
	r := &a.pages[f]
	if a.Custody(f) == NoCustody {
		// Answering for a copy that the cluster does not count on is no reason to keep it.
		if t.ForUpdate {
			a.recast(f, stale)
		}
		return
	}
	a.observed(r).peerUses++
	switch {
	case t.ForUpdate:
		r.role = stale
	case t.PassesCustody:
		r.role = secondCopy
	}
	a.use(f)
}

func (a *adaptive) Received(f Frame, t Transfer) {
	switch {
	case t.ForUpdate || a.is(f, dirty):
		// SetDirty gives such a page its role.
	case t.PassesCustody:
		a.recast(f, lastCopy)
	default:
		a.recast(f, secondCopy)
	}
}

func (a *adaptive) SetDirty(f Frame, isDirty bool) {
	if !a.queues.has(f) {
		return
	}
	a.pages[f].dirty = isDirty
	if isDirty {
		a.recast(f, dirty)
	} else if a.is(f, dirty) {
		a.recast(f, lastCopy)
	}
}

func (a *adaptive) Demote(f Frame) {
	if a.is(f, lastCopy) {
		a.recast(f, streamed)
	}
}

// Spare does nothing: a page that is used often earns its place.
func (*adaptive) Spare(Frame) {}

func (a *adaptive) Outdate(f Frame) { a.recast(f, stale) }

func (a *adaptive) Custody(f Frame) Custody {
	if !a.queues.has(f) {
		return NoCustody
	}
	switch r := &a.pages[f]; {
	case r.role == stale || r.role == streamed || r.role == secondCopy:
		return NoCustody
	case r.role == dirty || r.role == lastCopy && (r.busy || r.count >= looseBelow):
		return Firm
	}
	return Loose
}

func (a *adaptive) Room(most int) (room int) {
	a.idleness = min(a.idleness+1, 2*idleAfter)
	if a.idleness >= idleAfter {
		return most
	}
	for f := range a.Victims {
		if room == most || a.pages[f].dirty || guestMargin*a.worth(f) >= a.reuse.worth[guest][0] {
			break
		}
		room++
	}
	return room
}

func (a *adaptive) Remove(f Frame) {
	if !a.queues.has(f) {
		return
	}
	a.queues.remove(f)
	if r := &a.pages[f]; r.count > 0 {
		a.ghosts.remember(r.id, r.usage, r.class, a.now)
	}
}

func (a *adaptive) is(f Frame, r role) bool { return a.queues.has(f) && a.pages[f].role == r }

// recast changes a page's role without counting a use.
func (a *adaptive) recast(f Frame, r role) {
	if a.queues.has(f) && a.pages[f].role != r {
		a.pages[f].role = r
		a.requeue(f)
	}
}

// requeue puts f into the queue of its class, at the end that is nearer its age.
func (a *adaptive) requeue(f Frame) {
	r := &a.pages[f]
	r.class = classify(r.role, r.count, r.busy)
	queue := int(r.class)
	if r.at == a.now || r.arriving || a.nearerHotEnd(queue, r.at) {
		a.queues.putAbove(f, a.queues.hottestOf(queue))
	} else {
		a.queues.putAbove(f, anchor(queue))
	}
}

// nearerHotEnd reports whether a page is less than half as old as the queue's oldest.
func (a *adaptive) nearerHotEnd(queue int, lastUse tick) bool {
	coldest := a.queues.coldestOf(queue)
	return !isAnchor(coldest) && a.now-lastUse < (a.now-a.pages[coldest].at)/2
}

func (a *adaptive) halfLife() float32 { return usageHalfLife * float32(a.turn) }

// bracket returns the age bracket of a page.
func (a *adaptive) bracket(lastUse tick) int {
	return min(bits.Len32(uint32((a.now-lastUse)/(a.turn/firstBracket))), ageCount-1)
}

func (a *adaptive) observed(r *resident) *observed { return &a.reuse.seen[r.class][a.bracket(r.at)] }

func (a *adaptive) worth(f Frame) float32 {
	r := &a.pages[f]
	return a.reuse.worth[r.class][a.bracket(r.at)]
}

// advance moves the clock one tick, and samples a frame and a ghost.
func (a *adaptive) advance() {
	a.now++
	a.frameHand++
	if a.frameHand == len(a.pages) {
		a.frameHand = 0
	}
	if a.queues.has(Frame(a.frameHand)) {
		a.observed(&a.pages[a.frameHand]).cachedTime++
	}
	a.ghostHand++
	if a.ghostHand == len(a.ghosts) {
		a.ghostHand = 0
	}
	if g := &a.ghosts[a.ghostHand]; g.tag != 0 {
		a.reuse.seen[g.class][a.bracket(g.at)].evictedTime += ghostsPerFrame // its hand comes round that much less often
	}
	if a.now == a.nextLearn {
		a.learn()
	}
}

func (a *adaptive) learn() {
	interval := max(a.turn/learnsPerTurn, minLearnTicks)
	a.reuse.learn(1 - float64(interval)/(memoryTurns*float64(a.turn)))
	a.nextLearn = a.now + interval
}
