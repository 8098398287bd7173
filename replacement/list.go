package replacement

// none stands for no frame, and for the place beyond either end of a list.
const none Frame = -1

// list is a doubly linked list of frames, from cold to hot. Its links live in
// one slice without pointers, so the garbage collector never scans them.
type list struct {
	// links[f+1] belongs to frame f; links[0] joins the two ends.
	links []link
}

type link struct {
	colder, hotter Frame
	member         bool
}

func newList(frames int) list {
	links := make([]link, frames+1)
	links[0] = link{colder: none, hotter: none}
	return list{links}
}

func (l *list) has(f Frame) bool     { return int(f)+1 < len(l.links) && l.links[f+1].member }
func (l *list) colder(f Frame) Frame { return l.links[f+1].colder }
func (l *list) hotter(f Frame) Frame { return l.links[f+1].hotter }
func (l *list) coldest() Frame       { return l.hotter(none) }

// putAbove moves or adds f to just hotter than at; none means the cold end.
func (l *list) putAbove(f, at Frame) {
	l.remove(f)
	l.links = grown(l.links, int(f)+2)
	next := l.hotter(at)
	l.links[f+1] = link{colder: at, hotter: next, member: true}
	l.links[at+1].hotter = f
	l.links[next+1].colder = f
}

func (l *list) putCold(f Frame) { l.putAbove(f, none) }

func (l *list) putHot(f Frame) {
	if hottest := l.colder(none); hottest != f {
		l.putAbove(f, hottest)
	}
}

func (l *list) remove(f Frame) {
	if !l.has(f) {
		return
	}
	old := l.links[f+1]
	l.links[old.colder+1].hotter = old.hotter
	l.links[old.hotter+1].colder = old.colder
	l.links[f+1].member = false
}

// grown returns s extended with zero values to at least n elements.
func grown[T any](s []T, n int) []T {
	if n <= len(s) {
		return s
	}
	return append(s, make([]T, n-len(s))...)
}
