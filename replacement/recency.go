package replacement

// favour names the pages that a recency policy evicts only when it has no others.
type favour uint8

const (
	favourNone favour = iota // plain LRU
	favourDirty
	favourLocal
)

// copies says whether a transfer leaves both copies of a page in place.
type copies uint8

const (
	manyCopies copies = iota
	oneCopy
)

// placeSearch bounds the search for a cleaned page's place among the clean
// ones. When this many pages just older than it are all dirty, few clean pages
// are older still, and it goes to the cold end.
const placeSearch = 64

// recency implements the paper's five policies, which differ only in the pages
// that they favour and in what they do about a transfer.
type recency struct {
	favour     favour
	copies     copies
	all        list // every page, by last use
	expendable list // the pages not favoured, in the same order
}

func recencyPolicy(f favour, c copies) func(frames int) Policy {
	return func(frames int) Policy {
		return &recency{favour: f, copies: c, all: newList(frames), expendable: newList(frames)}
	}
}

func (r *recency) Admit(f Frame, p Page) {
	r.Remove(f)
	r.all.putHot(f)
	if r.favour == favourDirty && !p.Dirty || r.favour == favourLocal && !p.Local {
		r.expendable.putHot(f)
	}
}

func (r *recency) Touch(f Frame) {
	if r.all.has(f) {
		r.all.putHot(f)
	}
	if r.expendable.has(f) {
		r.expendable.putHot(f)
	}
}

func (r *recency) Demote(f Frame) {
	if r.all.has(f) {
		r.all.putCold(f)
	}
	if r.expendable.has(f) {
		r.expendable.putCold(f)
	}
}

func (r *recency) Spare(f Frame) { r.expendable.remove(f) }

func (r *recency) SetDirty(f Frame, dirty bool) {
	switch {
	case r.favour != favourDirty || !r.all.has(f):
	case dirty:
		r.expendable.remove(f)
	case !r.expendable.has(f):
		r.expendable.putAbove(f, r.nextOlderExpendable(f))
	}
}

func (r *recency) nextOlderExpendable(f Frame) Frame {
	for range placeSearch {
		if f = r.all.colder(f); f == none || r.expendable.has(f) {
			return f
		}
	}
	return none
}

func (r *recency) Sent(f Frame, t Transfer)     { r.settle(f, !t.receiverKeeps()) }
func (r *recency) Received(f Frame, t Transfer) { r.settle(f, t.receiverKeeps()) }

// settle places this node's copy after a transfer.
func (r *recency) settle(f Frame, keep bool) {
	switch {
	case r.copies == manyCopies:
	case keep:
		r.Touch(f)
	default:
		r.Demote(f)
	}
}

// The paper's policies know nothing of stale copies or of a peer's victims.

func (*recency) Outdate(Frame)         {}
func (*recency) Custody(Frame) Custody { return NoCustody }
func (*recency) Room(int) int          { return 0 }

func (r *recency) Victims(yield func(Frame) bool) {
	for f := r.expendable.coldest(); f != none; f = r.expendable.hotter(f) {
		if !yield(f) {
			return
		}
	}
	for f := r.all.coldest(); f != none; f = r.all.hotter(f) {
		if !r.expendable.has(f) && !yield(f) {
			return
		}
	}
}

func (r *recency) Remove(f Frame) {
	r.all.remove(f)
	r.expendable.remove(f)
}
