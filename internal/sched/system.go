package sched

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// System is the Runtime of a real process.
type System struct{}

// Now reads CLOCK_BOOTTIME: Go's monotonic clock stops during suspend, which
// would stretch a lease (F8).
func (System) Now() Time {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts); err != nil {
		panic("sched: reading CLOCK_BOOTTIME: " + err.Error())
	}
	return Time(ts.Nano())
}

// Go starts a goroutine.
func (System) Go(task func()) { go task() }

var timers = sync.Pool{New: func() any { return time.NewTimer(time.Hour) }}

// Wait implements Runtime.
func (System) Wait(ctx context.Context, ready <-chan struct{}, timeout time.Duration) error {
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
