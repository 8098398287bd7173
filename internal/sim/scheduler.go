package sim

import (
	"container/heap"
	"context"
	"iter"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
)

// scheduler runs one task at a time, in an order that the seed decides. Time
// moves only when no task can run.
type scheduler struct {
	rng      *rand.Rand
	now      time.Duration
	events   eventHeap
	serial   int
	runnable []*task
	current  *task
	tasks    int
}

type event struct {
	at     time.Duration
	serial int
	do     func()
}

type eventHeap []event

func (h eventHeap) Len() int      { return len(h) }
func (h eventHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *eventHeap) Push(x any)   { *h = append(*h, x.(event)) }
func (h eventHeap) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].serial < h[j].serial
}

func (h *eventHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil // step has taken the event already
}

func (s *scheduler) after(d time.Duration, do func()) {
	s.serial++
	heap.Push(&s.events, event{s.now + d, s.serial, do})
}

func (s *scheduler) chance(p float64) bool { return s.rng.Float64() < p }

func (s *scheduler) between(lo, hi time.Duration) time.Duration {
	return lo + time.Duration(s.rng.Int64N(int64(hi-lo)))
}

// step runs one task or one event, and reports whether there was any.
func (s *scheduler) step() bool {
	// Now and then an event overtakes the tasks, as a message does on another core.
	if n := len(s.runnable); n > 0 && (len(s.events) == 0 || s.events[0].at > s.now+overtaking || s.chance(0.8)) {
		i := s.rng.IntN(n)
		t := s.runnable[i]
		s.runnable[i], s.runnable = s.runnable[n-1], s.runnable[:n-1]
		t.owner.do(t.run)
		return true
	}
	if len(s.events) == 0 {
		return false
	}
	e := s.events[0]
	heap.Pop(&s.events)
	s.now = e.at
	e.do()
	return true
}

// overtaking is the longest that a runnable task can be kept waiting for a core.
const overtaking = 200 * time.Microsecond

type task struct {
	owner  *process
	resume func() (struct{}, bool)
	yield  func(struct{}) bool

	// While it is parked.
	ready, done <-chan struct{}
	waits       int // tells a timer whether its wait is still the present one
	woken       wake
}

type wake int

const (
	byReady wake = iota
	byContext
	byTimeout
)

func (t *task) run() {
	s := t.owner.s
	s.current = t
	if _, alive := t.resume(); !alive {
		s.tasks--
	}
	s.current = nil
}

// process is the Runtime of one run of a node, or of the test itself.
type process struct {
	s      *scheduler
	epoch  time.Duration // its clock's reading at time zero
	rate   float64
	parked []*task

	paused   bool
	deferred []func() // what came due during the pause, in order
}

func (s *scheduler) newProcess() *process {
	return &process{s: s, epoch: s.between(time.Second, time.Hour), rate: 0.98 + 0.04*s.rng.Float64()}
}

// do runs a piece of the process's code, or puts it off until the pause ends.
func (p *process) do(piece func()) {
	if p.paused {
		p.deferred = append(p.deferred, piece)
		return
	}
	piece()
	// Channels never cross processes, so only this one's tasks can have become ready.
	p.parked = slices.DeleteFunc(p.parked, func(t *task) bool {
		select {
		case <-t.ready:
			p.wake(t, byReady)
			return true
		default:
		}
		select {
		case <-t.done:
			p.wake(t, byContext)
			return true
		default:
			return false
		}
	})
}

func (p *process) wake(t *task, why wake) {
	t.woken = why
	t.waits++
	p.s.runnable = append(p.s.runnable, t)
}

func (p *process) unpause() {
	p.paused = false
	for len(p.deferred) > 0 && !p.paused {
		piece := p.deferred[0]
		p.deferred = p.deferred[1:]
		p.do(piece)
	}
}

// Now runs on during a pause, as CLOCK_BOOTTIME does during suspend.
func (p *process) Now() sched.Time { return p.epoch + time.Duration(float64(p.s.now)*p.rate) }

func (p *process) Go(body func()) {
	t := &task{owner: p}
	t.resume, _ = iter.Pull(func(yield func(struct{}) bool) {
		t.yield = yield
		body()
	})
	p.s.tasks++
	p.s.runnable = append(p.s.runnable, t)
}

func (p *process) Wait(ctx context.Context, ready <-chan struct{}, timeout time.Duration) error {
	t := p.s.current
	t.ready, t.done = ready, ctx.Done()
	p.parked = append(p.parked, t)
	if wait := t.waits; timeout != sched.Forever {
		p.s.after(time.Duration(float64(timeout)/p.rate)+1, func() {
			if t.waits == wait {
				p.parked = slices.DeleteFunc(p.parked, func(other *task) bool { return other == t })
				p.wake(t, byTimeout)
			}
		})
	}
	t.yield(struct{}{})
	switch t.woken {
	case byContext:
		return context.Cause(ctx)
	case byTimeout:
		return sched.ErrTimeout
	default:
		return nil
	}
}

func (p *process) sleep(d time.Duration) { sched.Sleep(context.Background(), p, d) }
