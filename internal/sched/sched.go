// Package sched is the protocol code's only door to time and concurrency.
//
// Code that the simulator runs keeps three rules, which make a seed replay
// exactly: it starts goroutines with Go, it blocks only in Wait or in device
// I/O and never while it holds a mutex, and nothing it does depends on the
// order of a map.
package sched

import (
	"context"
	"errors"
	"time"
)

// Time is a reading of a clock that never steps and runs during suspend.
type Time = time.Duration

// Forever is the timeout of a Wait that has none.
const Forever time.Duration = -1

// ErrTimeout reports that a Wait ran out.
var ErrTimeout = errors.New("timed out")

// Runtime runs and suspends tasks.
type Runtime interface {
	Now() Time
	Go(task func())
	// Wait receives from ready, which may be nil. It returns ErrTimeout or the
	// context's cause if either comes first.
	Wait(ctx context.Context, ready <-chan struct{}, timeout time.Duration) error
}

// Sleep waits for d, and reports whether ctx is still live.
func Sleep(ctx context.Context, rt Runtime, d time.Duration) bool {
	return errors.Is(rt.Wait(ctx, nil, d), ErrTimeout) && ctx.Err() == nil
}

// Yield lets the tasks that are ready run first.
func Yield(ctx context.Context, rt Runtime) { Sleep(ctx, rt, 0) }

// Bell wakes one task. A ring with nobody waiting is remembered, once.
type Bell chan struct{}

// NewBell returns a silent bell.
func NewBell() Bell { return make(Bell, 1) }

// Ring never blocks.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Silence forgets a ring that nobody has heard.
func (b Bell) Silence() {
	select {
	case <-b:
	default:
	}
}

// Change wakes all tasks that wait for some state to change. The mutex of that
// state guards it.
type Change struct{ next chan struct{} }

// Next returns a channel that the next Announce closes.
func (c *Change) Next() <-chan struct{} {
	if c.next == nil {
		c.next = make(chan struct{})
	}
	return c.next
}

// Announce wakes the waiters.
func (c *Change) Announce() {
	if c.next != nil {
		close(c.next)
		c.next = nil
	}
}
