package wal

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	// maxDebts is the number of unwritten pages at which a checkpoint is due
	// however empty the log is. It bounds memory, and the work of a recovery.
	maxDebts = 1 << 17
	// writeBlocks is the most blocks in one write; a larger group takes several.
	writeBlocks = 256
	// ampleGroup is the number of commits at which a group stops waiting for more.
	ampleGroup = 32
	// keptGroupSize is the largest group buffer that is kept for reuse.
	keptGroupSize = 4 << 20
)

// Debts lists the pages whose logged changes may not be on the disk yet, with
// the version that would settle each.
type Debts map[page.ID]page.LSN

// Log appends to one member's log, with group commit.
type Log struct {
	rt    sched.Runtime
	slot  *volume.Slot
	ring  ring
	stats *stats.Node
	space *sched.Semaphore // free blocks
	work  sched.Bell
	due   sched.Bell

	durable atomic.Uint64 // every group before this position is flushed and fence-checked

	mu      sync.Mutex
	start   volume.Position // the checkpoint
	open    volume.Position // of the group being filled
	group   []byte
	commits int          // in it
	filling sched.Change // announces the end of the flush of the open group
	flying  sched.Change // and of the one in flight
	debts   Debts
	failure error
}

// New returns the empty log of a newly claimed slot. Run must be running for anything to become durable.
func New(rt sched.Runtime, slot *volume.Slot, counters *stats.Node) *Log {
	r := ringOf(slot.Volume.Geometry, slot.Index)
	return &Log{
		rt: rt, slot: slot, ring: r, stats: counters, debts: Debts{},
		space: sched.NewSemaphore(rt, r.blocks), work: sched.NewBell(), due: sched.NewBell(),
	}
}

// MaxRecordSize returns the most bytes that one commit may reserve: half the
// log, which is what a checkpoint is sure to free.
func (l *Log) MaxRecordSize() int { return l.ring.blocks / 2 * blockPayload }

// Reservation is log space set aside for one commit.
type Reservation int

// Reserve waits for room for a record of that many bytes (L6).
func (l *Log) Reserve(ctx context.Context, bytes int) (Reservation, error) {
	began := l.rt.Now()
	waited, err := l.space.Acquire(ctx, blocksFor(bytes))
	if waited {
		l.stats.Waited(stats.WaitLogSpace, l.rt.Now()-began)
	}
	return Reservation(blocksFor(bytes)), err
}

// Cancel returns what Append has left of a reservation.
func (l *Log) Cancel(r *Reservation) {
	l.space.Release(int(*r))
	*r = 0
}

// Append adds one commit to the open group, and returns the group's position.
func (l *Log) Append(r *Reservation, changes []Change) volume.Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := blocksFor(len(l.group))
	for _, c := range changes {
		l.group = c.appendTo(l.group)
		l.debts[c.Page] = c.LSN
	}
	l.commits++
	*r -= Reservation(blocksFor(len(l.group)) - before)
	l.work.Ring()
	return l.open
}

// End returns the position before which everything is durable.
func (l *Log) End() volume.Position { return volume.Position(l.durable.Load()) }

// Force waits until everything before end is durable (L1).
func (l *Log) Force(ctx context.Context, end volume.Position) error {
	for l.End() < end {
		l.mu.Lock()
		flushed, failure, durable := l.flying.Next(), l.failure, l.End() >= end
		if end > l.open {
			flushed = l.filling.Next()
		}
		l.mu.Unlock()
		if durable {
			return nil
		}
		if failure != nil {
			return failure
		}
		if err := l.rt.Wait(ctx, flushed, sched.Forever); err != nil {
			return err
		}
	}
	return nil
}

// ForceAll waits until everything appended so far is durable.
func (l *Log) ForceAll(ctx context.Context) error {
	l.mu.Lock()
	end := l.open + volume.Position(min(len(l.group), 1))
	l.mu.Unlock()
	return l.Force(ctx, end)
}

// Run flushes groups until ctx ends or a flush fails. A failure is final (L4).
func (l *Log) Run(ctx context.Context) error {
	err := l.flushGroups(ctx)
	l.space.Close(fmt.Errorf("%w: %w", errs.ErrUnavailable, err))
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = err
	l.flying.Announce()
	l.filling.Announce()
	return err
}

func (l *Log) flushGroups(ctx context.Context) error {
	var group []byte
	var commits int // in the last group
	buf := device.Buffer(min(writeBlocks, l.ring.blocks) * blockSize)
	for {
		if err := l.rt.Wait(ctx, l.work, sched.Forever); err != nil {
			return err
		}
		if commits > 1 {
			l.gather(ctx)
		}
		l.mu.Lock()
		l.work.Silence()
		group, l.group = l.group, group[:0]
		commits, l.commits = l.commits, 0
		at := l.open
		l.open += volume.Position(blocksFor(len(group)))
		l.flying, l.filling = l.filling, sched.Change{}
		l.mu.Unlock()

		if len(group) > 0 {
			if err := l.flush(buf, group, at); err != nil {
				return fmt.Errorf("writing the log: %w", err)
			}
		}

		l.mu.Lock()
		l.durable.Store(uint64(l.open))
		l.flying.Announce()
		l.ringIfDue()
		l.mu.Unlock()
		if cap(group) > keptGroupSize {
			group = nil
		}
	}
}

// gather lets transactions that are ready to run join the open group, for as long as some do.
// A flush costs as much CPU time as several of them.
func (l *Log) gather(ctx context.Context) {
	for before := -1; ; sched.Yield(ctx, l.rt) {
		l.mu.Lock()
		commits := l.commits
		l.mu.Unlock()
		if commits == before || commits >= ampleGroup {
			return
		}
		before = commits
	}
}

func (l *Log) flush(buf, group []byte, at volume.Position) error {
	dev := l.slot.Volume.Device()
	count := blocksFor(len(group))
	for first := 0; first < count; first += len(buf) / blockSize {
		n := min(count-first, len(buf)/blockSize)
		for i := first; i < first+n; i++ {
			payload := group[i*blockPayload : min((i+1)*blockPayload, len(group))]
			block{l.slot.Incarnation, at + volume.Position(i), uint32(i), uint32(count), payload}.encode(buf[(i-first)*blockSize:])
		}
		if err := l.ring.transfer(dev.Write, buf[:n*blockSize], at+volume.Position(first)); err != nil {
			return err
		}
	}
	if err := dev.Sync(); err != nil {
		return err
	}
	l.stats.Add(stats.LogFlushes, 1)
	l.stats.Add(stats.LogBytes, len(group))
	return l.slot.CheckFence() // F1
}
