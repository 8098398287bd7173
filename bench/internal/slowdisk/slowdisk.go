// Package slowdisk gives a device the timing of the disks in Cho's paper: 16 of
// them, each serving one page at a time, in order, in 5 to 20 ms.
package slowdisk

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/internal/device"
)

const (
	disks            = 16
	minTime, maxTime = 5 * time.Millisecond, 20 * time.Millisecond
)

// Array stripes data pages over the disks. As in the paper, the rest of the
// volume, with its logs, costs nothing. All nodes share one Array.
type Array struct {
	device.Device
	pagesOffset, pageSize int64
	slow                  atomic.Bool

	mu        sync.Mutex
	random    *rand.Rand
	busyUntil [disks]time.Time
}

// New wraps a volume whose data pages begin at pagesOffset. It delays nothing
// until SetSlow.
func New(d device.Device, pagesOffset int64, pageSize int, seed uint64) *Array {
	return &Array{Device: d, pagesOffset: pagesOffset, pageSize: int64(pageSize), random: rand.New(rand.NewPCG(seed, disks))}
}

// SetSlow turns the delays on or off.
func (a *Array) SetSlow(slow bool) { a.slow.Store(slow) }

// Read implements device.Device.
func (a *Array) Read(p []byte, off int64) error {
	a.wait(off, len(p))
	return a.Device.Read(p, off)
}

// Write implements device.Device.
func (a *Array) Write(p []byte, off int64) error {
	a.wait(off, len(p))
	return a.Device.Write(p, off)
}

func (a *Array) wait(off int64, length int) {
	if !a.slow.Load() || off < a.pagesOffset {
		return
	}
	a.mu.Lock()
	now := time.Now()
	done := now
	for at := off; at < off+int64(length); at += a.pageSize {
		busyUntil := &a.busyUntil[(at-a.pagesOffset)/a.pageSize%disks]
		*busyUntil = later(*busyUntil, now).Add(minTime + time.Duration(a.random.Int64N(int64(maxTime-minTime))))
		done = later(done, *busyUntil)
	}
	a.mu.Unlock()
	time.Sleep(done.Sub(now))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
