package replacement

import (
	"math"
	"math/bits"
)

// Times are in pool turns, so that they suit a pool of any size.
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
	// youthMargin makes the oldest page of a class go first unless the youngest
	// is clearly worth less.
	youthMargin = 1.1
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
	r := resident{id: p.ID, usage: usage{at: a.now}, role: last, dirty: p.Dirty, arriving: !p.Guest}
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
	} else if r.role < second {
		r.role = last
	}
	r.busy = a.extents.use(r.id, a.now, usageHalfLife*float32(a.turn))
	a.use(f)
}

// use counts a use of the page in f, by this node or a peer.
func (a *adaptive) use(f Frame) {
	r := &a.pages[f]
	a.advance()
	if r.count == 0 || a.now-r.at > a.turn/burstsPerTurn {
		r.add(a.now, usageHalfLife*float32(a.turn))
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
		r.role = second
	}
	a.use(f)
}

func (a *adaptive) Received(f Frame, t Transfer) {
	switch {
	case t.ForUpdate || a.is(f, dirty):
	case t.PassesCustody:
		a.recast(f, last)
	default:
		a.recast(f, second)
	}
}

func (a *adaptive) SetDirty(f Frame, isDirty bool) {
	if !a.queues.has(f) {
		return
	}
	if a.pages[f].dirty = isDirty; isDirty {
		a.recast(f, dirty)
	} else if a.is(f, dirty) {
		a.recast(f, last)
	}
}

func (a *adaptive) Demote(f Frame) {
	if a.is(f, last) {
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
	case r.role == stale || r.role == streamed || r.role == second:
		return NoCustody
	case r.role == dirty || r.role == last && (r.busy || r.count >= looseBelow):
		return Firm
	}
	return Loose
}

func (a *adaptive) Room(most int) (room int) {
	if a.idleness = min(a.idleness+1, 2*idleAfter); a.idleness >= idleAfter {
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

// span is the part of a queue that Victims has not yielded, with its best victim.
type span struct {
	coldest, hottest, victim Frame
	worth                    float32
}

func (a *adaptive) Victims(yield func(Frame) bool) {
	var spans [classCount]span
	for c := range spans {
		spans[c] = a.span(a.queues.hotter(anchor(c)), a.queues.colder(anchor(c)))
	}
	for {
		best := &spans[0]
		for c := range spans {
			if spans[c].worth < best.worth {
				best = &spans[c]
			}
		}
		switch {
		case best.victim < 0 || !yield(best.victim):
			return
		case best.coldest == best.hottest:
			*best = a.span(none, none)
		case best.victim == best.coldest:
			*best = a.span(a.queues.hotter(best.coldest), best.hottest)
		default:
			*best = a.span(best.coldest, a.queues.colder(best.hottest))
		}
	}
}

func (a *adaptive) span(coldest, hottest Frame) span {
	if coldest < 0 {
		return span{victim: none, worth: math.MaxFloat32}
	}
	old, young := a.worth(coldest), youthMargin*a.worth(hottest)
	if young < old {
		return span{coldest, hottest, hottest, young}
	}
	return span{coldest, hottest, coldest, old}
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
	at := anchor(int(r.class))
	if coldest := a.queues.hotter(at); r.at == a.now || r.arriving || coldest >= 0 && a.now-r.at < (a.now-a.pages[coldest].at)/2 {
		at = a.queues.colder(at)
	}
	a.queues.putAbove(f, at)
}

func (a *adaptive) bracket(lastUse tick) int {
	return min(bits.Len32(uint32((a.now-lastUse)/(a.turn/firstBracket))), ageCount-1)
}

func (a *adaptive) observed(r *resident) *observed { return &a.reuse.seen[r.class][a.bracket(r.at)] }

func (a *adaptive) worth(f Frame) float32 {
	r := &a.pages[f]
	return a.reuse.worth[r.class][a.bracket(r.at)]
}

// advance moves the clock one tick.
func (a *adaptive) advance() {
	a.now++
	if a.frameHand++; a.frameHand == len(a.pages) {
		a.frameHand = 0
	}
	if a.queues.has(Frame(a.frameHand)) {
		a.observed(&a.pages[a.frameHand]).cachedTime++
	}
	if a.ghostHand++; a.ghostHand == len(a.ghosts) {
		a.ghostHand = 0
	}
	if g := &a.ghosts[a.ghostHand]; g.tag != 0 {
		a.reuse.seen[g.class][a.bracket(g.at)].evictedTime += ghostsPerFrame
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
