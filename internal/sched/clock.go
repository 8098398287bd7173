package sched

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// clockSlack is the most that Now lags behind CLOCK_BOOTTIME.
const clockSlack = time.Millisecond

// anchor is one moment on CLOCK_BOOTTIME and on Go's two clocks.
type anchor struct {
	boot Time
	at   time.Time
}

var lastAnchor atomic.Pointer[anchor]

// Now follows CLOCK_BOOTTIME, which all processes of a host share: Go's monotonic
// clock stops during suspend, which would stretch a lease (F8). Reading it takes
// a system call, so Now counts on from an earlier reading until the wall clock
// and the monotonic clock part, as they do in a suspend.
func (System) Now() Time {
	for {
		a, now := lastAnchor.Load(), time.Now()
		if a != nil {
			elapsed := now.Sub(a.at)
			if (time.Duration(now.UnixNano()-a.at.UnixNano()) - elapsed).Abs() < clockSlack/2 {
				return a.boot + elapsed
			}
		}
		next := &anchor{bootTime(), time.Now()}
		if a != nil {
			next.boot = max(next.boot, a.boot+next.at.Sub(a.at))
		}
		if next.at.Sub(now) < clockSlack/2 { // else the readings are too far apart to be one moment
			lastAnchor.CompareAndSwap(a, next)
		}
	}
}

func bootTime() Time {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts); err != nil {
		panic("sched: reading CLOCK_BOOTTIME: " + err.Error())
	}
	return Time(ts.Nano())
}
