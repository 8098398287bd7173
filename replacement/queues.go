package replacement

// none stands for no frame, and for the place beyond either end of a list.
const none Frame = -1

// queues is a set of doubly linked lists of frames, each from cold to hot. A
// frame is in one of them at most. The links hold no pointers, so the garbage
// collector never scans them.
type queues struct {
	count int
	// links[count+f] belongs to frame f. The negative numbers are anchors, each
	// of which joins the two ends of one queue.
	links []link
}

type link struct {
	colder, hotter Frame
	member         bool
}

func newQueues(count, frames int) queues {
	q := queues{count, make([]link, count+frames)}
	for i := range count {
		*q.link(anchor(i)) = link{colder: anchor(i), hotter: anchor(i)}
	}
	return q
}

func anchor(queue int) Frame { return Frame(-1 - queue) }

func isAnchor(f Frame) bool { return f < 0 }

// The ends of an empty queue are its anchor.
func (q *queues) coldestOf(queue int) Frame { return q.hotter(anchor(queue)) }
func (q *queues) hottestOf(queue int) Frame { return q.colder(anchor(queue)) }

func (q *queues) link(f Frame) *link   { return &q.links[q.count+int(f)] }
func (q *queues) has(f Frame) bool     { return q.count+int(f) < len(q.links) && q.link(f).member }
func (q *queues) colder(f Frame) Frame { return q.link(f).colder }
func (q *queues) hotter(f Frame) Frame { return q.link(f).hotter }

// putAbove moves or adds f to just hotter than at, a frame or an anchor.
func (q *queues) putAbove(f, at Frame) {
	if f == at {
		return
	}
	q.remove(f)
	q.links = grown(q.links, q.count+int(f)+1)
	next := q.hotter(at)
	*q.link(f) = link{colder: at, hotter: next, member: true}
	q.link(at).hotter = f
	q.link(next).colder = f
}

func (q *queues) remove(f Frame) {
	if !q.has(f) {
		return
	}
	l := q.link(f)
	q.link(l.colder).hotter = l.hotter
	q.link(l.hotter).colder = l.colder
	l.member = false
}

// list is a single queue, whose anchor is none.
type list struct{ queues }

func newList(frames int) list { return list{newQueues(1, frames)} }

func (l *list) coldest() Frame  { return l.hotter(none) }
func (l *list) putCold(f Frame) { l.putAbove(f, none) }
func (l *list) putHot(f Frame)  { l.putAbove(f, l.colder(none)) }

// grown returns s extended with zero values to at least n elements.
func grown[T any](s []T, n int) []T {
	if n <= len(s) {
		return s
	}
	return append(s, make([]T, n-len(s))...)
}
