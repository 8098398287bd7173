package replacement

import "math"

// youthMargin makes the oldest page of a class go first unless the youngest
// is clearly worth less.
const youthMargin = 1.1

// span is the part of a queue that Victims has not yielded, with its best victim.
type span struct {
	coldest, hottest, victim Frame
	worth                    float32
}

// Victims merges the queues, each time taking the end of one that is worth least.
func (a *adaptive) Victims(yield func(Frame) bool) {
	var spans [classCount]span
	for c := range spans {
		spans[c] = a.span(a.queues.coldestOf(c), a.queues.hottestOf(c))
	}
	for {
		best := &spans[0]
		for c := range spans {
			if spans[c].worth < best.worth {
				best = &spans[c]
			}
		}
		switch {
		case best.victim == none || !yield(best.victim):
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
	if isAnchor(coldest) {
		return span{victim: none, worth: math.MaxFloat32}
	}
	old, young := a.worth(coldest), youthMargin*a.worth(hottest)
	if young < old {
		return span{coldest, hottest, hottest, young}
	}
	return span{coldest, hottest, coldest, old}
}
