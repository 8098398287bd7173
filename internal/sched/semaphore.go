package sched

import (
	"context"
	"slices"
	"sync"
)

// Semaphore shares out units in the order they were asked for, so that a large
// request is not starved by small ones.
type Semaphore struct {
	rt Runtime

	mu      sync.Mutex
	size    int
	free    int
	waiters []*unitWaiter
	closed  error
}

type unitWaiter struct {
	units int
	done  chan struct{}
}

// NewSemaphore returns a semaphore with all its units free.
func NewSemaphore(rt Runtime, units int) *Semaphore {
	return &Semaphore{rt: rt, size: units, free: units}
}

// Acquire waits for units, and reports whether it had to.
func (s *Semaphore) Acquire(ctx context.Context, units int) (waited bool, err error) {
	s.mu.Lock()
	if s.closed != nil || len(s.waiters) == 0 && units <= s.free {
		defer s.mu.Unlock()
		s.free -= units
		return false, s.closed
	}
	w := &unitWaiter{units, make(chan struct{})}
	s.waiters = append(s.waiters, w)
	s.mu.Unlock()

	err = s.rt.Wait(ctx, w.done, Forever)

	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.waiters, w); i >= 0 {
		s.waiters = slices.Delete(s.waiters, i, i+1)
		s.serve()
		return true, err
	}
	return true, s.closed
}

// Release returns units. A negative number takes them away without waiting.
func (s *Semaphore) Release(units int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free += units
	s.serve()
}

// Grow raises the number of units to size, if it is less.
func (s *Semaphore) Grow(size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free, s.size = s.free+max(size-s.size, 0), max(size, s.size)
	s.serve()
}

// Close fails every present and future Acquire with err.
func (s *Semaphore) Close(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = err
	s.serve()
}

func (s *Semaphore) serve() {
	for len(s.waiters) > 0 && (s.closed != nil || s.waiters[0].units <= s.free) {
		s.free -= s.waiters[0].units
		close(s.waiters[0].done)
		s.waiters = s.waiters[1:]
	}
}
