package replacement

// ageCount is the number of age brackets. Each is twice as long as the one before.
const ageCount = 12

const (
	// benefitOfDoubt is the use, and the time, credited to a bracket before any
	// is seen. It makes a class that nothing is known about worth trying.
	benefitOfDoubt = 1.0 / ageCount
	// Peers are given less of it: most classes never hear from one.
	peerDoubt = 10 * benefitOfDoubt
	// caution is time added to every estimate, so that one early use in a short
	// bracket does not pass for a high rate.
	caution = 1
)

// reuse learns what a page of each class and age is worth: the uses that it can
// be expected to bring for the time that it holds a frame, times the cost of
// each. The measure is the hit density of Beckmann, Chen and Cidon's LHD.
type reuse struct {
	seen  [classCount][ageCount]observed
	worth [classCount][ageCount]float32
}

// observed holds fading totals. The unit of time is a turn.
type observed struct {
	ownUses, peerUses float64
	// This node's own uses show after eviction too, a peer's only while the page
	// is cached, so each is set against a different time.
	cachedTime, evictedTime float64
}

// learn multiplies the past by fade and works out every worth again.
func (r *reuse) learn(fade float64) {
	for c := range r.seen {
		var uses, time [ageCount]float64
		for age := range ageCount {
			o := &r.seen[c][age]
			o.fade(fade)
			time[age] = o.cachedTime + o.evictedTime + benefitOfDoubt
			uses[age] = o.ownUses + benefitOfDoubt + o.peerUses*time[age]/(o.cachedTime+peerDoubt)
		}
		cost := lossCost[class(c).role()]
		for age := range ageCount {
			r.worth[c][age] = float32(cost * bestRate(uses[age:], time[age:]))
		}
	}
}

func (o *observed) fade(by float64) {
	o.ownUses, o.peerUses = faded(o.ownUses, by), faded(o.peerUses, by)
	o.cachedTime, o.evictedTime = faded(o.cachedTime, by), faded(o.evictedTime, by)
}

// faded stops at zero, because arithmetic on subnormal numbers is slow.
func faded(total, fade float64) float64 {
	if total < 1e-6 {
		return 0
	}
	return total * fade
}

// bestRate returns the rate of use if a page is kept through the best number of
// brackets. Looking ahead is what keeps part of a loop that is longer than the pool.
func bestRate(uses, time []float64) float64 {
	best, allUses, allTime := 0.0, 0.0, float64(caution)
	for i := range uses {
		allUses += uses[i]
		allTime += time[i]
		if allUses > best*allTime {
			best = allUses / allTime
		}
	}
	return best
}
