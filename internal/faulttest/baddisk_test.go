package faulttest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
)

// area is a part of the volume that a node writes.
type area struct {
	name  string
	holds func(s *staged, slot int, offset int64) bool
}

var areas = []area{
	{"log", (*staged).inLog},
	{"double-write area", func(s *staged, slot int, offset int64) bool { return offset == s.volume.Geometry.BatchOffset(slot) }},
	{"pages", func(s *staged, _ int, offset int64) bool { return offset >= s.volume.Geometry.PagesOffset() }},
}

// sequence commits numbered batches of rows on one node, with no client to repeat them.
type sequence struct {
	acknowledged int
	err          error // that ended it
}

// batchRows makes a log record of several blocks.
const batchRows = 12

func (q *sequence) commitNext(ctx context.Context, h *host.Host) error {
	batch := func(tx *table.Tx) error {
		rows, err := tx.EnsureTable("sequence")
		for i := 0; i < batchRows && err == nil; i++ {
			err = rows.Put(numbered(q.acknowledged*batchRows+i), repeated(fmt.Sprint(q.acknowledged, " ")))
		}
		return err
	}
	for q.err = h.Run(ctx, true, batch); passing(q.err) && ctx.Err() == nil; {
		q.err = h.Run(ctx, true, batch)
	}
	if q.err == nil {
		q.acknowledged++
	}
	return q.err
}

// runUntilFailure commits until the node's member ends.
func (q *sequence) runUntilFailure(s *staged, node int) (cause error) {
	h, member := s.Nodes[node], s.member(node)
	ctx, cancel := context.WithCancel(clustertest.Context(s.t))
	defer cancel()
	go func() {
		select {
		case <-member.Done():
			cancel()
		case <-ctx.Done():
		}
	}()
	for q.commitNext(ctx, h) == nil {
	}
	return member.Err()
}

// verify asks a node for the fate of the last commit, if that is unknown. The
// table must then hold the committed batches, whole, and no others.
func (q *sequence) verify(t *testing.T, h *host.Host) (lastCounted bool) {
	t.Helper()
	ctx := clustertest.Context(t)
	if errors.Is(q.err, errs.ErrOutcomeUnknown) {
		must(t, patiently(func() (err error) {
			lastCounted, err = h.Outcome(ctx, q.err)
			return err
		}))
	}
	want := q.acknowledged * batchRows
	if lastCounted {
		want += batchRows
	}
	var count int
	must(t, patiently(func() error {
		return h.Run(ctx, false, func(tx *table.Tx) error {
			rows, err := tx.Table("sequence")
			if count = 0; err != nil {
				return err
			}
			return rows.Scan(table.Range{}, func(row table.Row) bool {
				sound := bytes.Equal(row.Key, numbered(count)) && bytes.Equal(row.Value, repeated(fmt.Sprint(count/batchRows, " ")))
				if sound {
					count++
				}
				return sound
			})
		})
	}))
	if count != want {
		t.Fatalf("%d rows are sound, of %d; the last commit gave %v", count, want, q.err)
	}
	return lastCounted
}

// thinDisk runs out of space in the middle of a write, for all nodes, as a sparse file or a thin LUN can.
type thinDisk struct {
	device.Device
	*thinPool
}

type thinPool struct {
	fillsAt atomic.Pointer[func(offset int64) bool]
	full    atomic.Bool
}

func (d thinDisk) Write(p []byte, off int64) error {
	if d.full.Load() {
		return syscall.ENOSPC
	}
	if fillsAt := d.fillsAt.Load(); fillsAt == nil || !(*fillsAt)(off) || len(p) == device.Sector {
		return d.Device.Write(p, off)
	}
	d.fillsAt.Store(nil)
	d.full.Store(true)
	return errors.Join(syscall.ENOSPC, d.Device.Write(p[:device.Sector], off))
}

func TestFailure13FullVolumeLosesNothing(t *testing.T) {
	t.Parallel()
	for _, a := range areas {
		t.Run(a.name, func(t *testing.T) {
			t.Parallel()
			pool := new(thinPool)
			s := stage(t, func(_ int, c *host.Config) {
				c.Wrap = func(dev device.Device) device.Device { return thinDisk{dev, pool} }
			})
			var q sequence
			must(t, q.commitNext(clustertest.Context(t), s.Nodes[1]))
			slot := s.slotOf(1)
			pool.fillsAt.Store(new(func(offset int64) bool { return a.holds(s, slot, offset) }))
			if cause := q.runUntilFailure(s, 1); !errors.Is(cause, syscall.ENOSPC) {
				t.Fatalf("the member ended with %v", cause)
			}
			for _, h := range s.Nodes {
				await.Success(t, "a node names the cause", func() error { return mentions(h.Why(), "no space left") })
			}

			s.crashAndCheck()
			pool.full.Store(false)
			s.Restart(0, 1, 2)
			q.verify(t, s.Nodes[0])
			s.crashAndCheck()
		})
	}
}

// forgetfulDisk fails one sync, and drops the writes that it should have saved.
// Later syncs succeed, as on Linux.
type forgetfulDisk struct {
	device.Device

	mu        sync.Mutex
	doomed    func(offset int64) bool // chooses the writes to drop
	undo      []func() error
	atFailure func()
}

func (d *forgetfulDisk) Write(p []byte, off int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.doomed != nil && d.doomed(off) {
		old := device.Buffer(len(p))
		if err := d.Read(old, off); err != nil {
			return err
		}
		d.undo = append(d.undo, func() error { return d.Device.Write(old, off) })
	}
	return d.Device.Write(p, off)
}

func (d *forgetfulDisk) Sync() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.undo) == 0 {
		return d.Device.Sync()
	}
	err := error(syscall.EIO)
	for _, undo := range slices.Backward(d.undo) {
		err = errors.Join(err, undo())
	}
	d.doomed, d.undo = nil, nil
	d.atFailure()
	return err
}

func TestFailure14FailedSyncIsNeverASuccess(t *testing.T) {
	t.Parallel()
	for _, a := range areas {
		t.Run(a.name, func(t *testing.T) {
			t.Parallel()
			disk := new(forgetfulDisk)
			s := stage(t, func(i int, c *host.Config) {
				if i == 1 {
					c.Wrap = func(dev device.Device) device.Device { disk.Device = dev; return disk }
				}
			})
			var q sequence
			must(t, q.commitNext(clustertest.Context(t), s.Nodes[1]))
			slot := s.slotOf(1)
			survey := func() volume.SlotState {
				slots, err := s.volume.Survey()
				if err != nil {
					t.Error(err)
					return volume.SlotState{}
				}
				return slots[slot]
			}
			var atFailure volume.SlotState
			disk.mu.Lock()
			disk.doomed, disk.atFailure = func(offset int64) bool { return a.holds(s, slot, offset) }, func() { atFailure = survey() }
			disk.mu.Unlock()

			if cause := q.runUntilFailure(s, 1); !errors.Is(cause, syscall.EIO) {
				t.Fatalf("the member ended with %v", cause)
			}
			q.verify(t, s.Nodes[0])
			if now := survey(); now.Incarnation == atFailure.Incarnation && now.Checkpoint != atFailure.Checkpoint {
				t.Errorf("the checkpoint has moved from %d to %d", atFailure.Checkpoint, now.Checkpoint)
			}
			s.AwaitHealthy()
			s.crashAndCheck()
			s.Restart(0, 1, 2)
			q.verify(t, s.Nodes[2])
		})
	}
}

func TestUnknownOutcomeIsResolvedLater(t *testing.T) {
	t.Parallel()
	for name, written := range map[string]bool{"the record was written": true, "it was not": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := stage(t, nil)
			var q sequence
			must(t, q.commitNext(clustertest.Context(t), s.Nodes[1]))
			slot := s.slotOf(1)
			var logged, failed atomic.Bool
			s.disks[1].Inject(func(op device.Op) error {
				if op.Kind == device.OpWrite && s.inLog(slot, op.Offset) {
					logged.Store(true)
				}
				if logged.Load() && (op.Kind == device.OpSync || !written && s.inLog(slot, op.Offset)) && !failed.Swap(true) {
					return syscall.EIO
				}
				return nil
			})
			if err := q.commitNext(clustertest.Context(t), s.Nodes[1]); !errors.Is(err, errs.ErrOutcomeUnknown) || errors.Is(err, errs.ErrUnavailable) {
				t.Fatalf("the commit gave %v", err)
			}
			// Any node can tell, and all tell the same.
			for _, h := range s.Nodes {
				if counted := q.verify(t, h); counted != written {
					t.Errorf("%s says that the commit counts: %t", h.Name(), counted)
				}
			}
		})
	}
}
