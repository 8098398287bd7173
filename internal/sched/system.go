package sched

import (
	"context"
	"runtime"
	"sync"
	"time"
)

// System is the Runtime of a real process.
type System struct{}

// Go starts a goroutine.
func (System) Go(task func()) { go task() }

var timers = sync.Pool{New: func() any { return time.NewTimer(time.Hour) }}

// Wait implements Runtime.
func (System) Wait(ctx context.Context, ready <-chan struct{}, timeout time.Duration) error {
	if ready == nil && timeout == 0 {
		runtime.Gosched()
		return ErrTimeout
	}
	var expired <-chan time.Time
	if timeout != Forever {
		timer := timers.Get().(*time.Timer)
		timer.Reset(timeout)
		defer timers.Put(timer)
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-ready:
		return nil
	case <-expired:
		return ErrTimeout
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
