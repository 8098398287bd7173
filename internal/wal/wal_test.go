package wal

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
)

const incarnation = 5

type fixture struct {
	*Log
	t      testing.TB
	volume *volume.Volume
	lsn    page.LSN
}

func newFixture(t testing.TB) *fixture {
	o := volume.FormatOptions{Slots: 2, LogSize: volume.MinLogSize, Batch: 1}
	dev := device.NewMemory(volume.SizeFor(0, o))
	g, err := volume.Plan(volume.SizeFor(0, o), o)
	f := &fixture{t: t}
	f.check(err)
	f.check(volume.Format(dev, volume.UUID{1}, g))
	f.volume, err = volume.Open(dev)
	f.check(err)
	slot := f.volume.Slot(sched.System{}, 0, incarnation, volume.Holder{})
	f.check(slot.Claim())
	f.Log = New(sched.System{}, slot, new(stats.Node))
	go func() { _ = f.Run(t.Context()) }()
	return f
}

func (f *fixture) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// commit logs the next version of page 1 in a group of that many blocks.
func (f *fixture) commit(blocks int) error {
	room, err := f.Reserve(context.Background(), blocks*blockPayload)
	f.check(err)
	f.lsn++
	at := f.Append(&room, []Change{{1, f.lsn, make(Patch, blocks*blockPayload-100)}})
	f.Cancel(&room)
	return f.Force(context.Background(), at+1)
}

func (f *fixture) versions() (lsns []page.LSN, err error) {
	states, err := f.volume.Survey()
	f.check(err)
	_, err = Read(f.volume, states[0], func(c Change) { lsns = append(lsns, c.LSN) })
	return lsns, err
}

func (f *fixture) wantVersions(want ...page.LSN) {
	f.t.Helper()
	if got, err := f.versions(); err != nil || !slices.Equal(got, want) {
		f.t.Errorf("the log holds %v, %v; want %v", got, err, want)
	}
}

func (f *fixture) spoil(at volume.Position) {
	f.check(f.ring.transfer(f.volume.Device().Write, bytes.Repeat([]byte{1}, blockSize), at))
}

func TestLogWrapsAround(t *testing.T) {
	f := newFixture(t)
	for range 10 {
		at, debts := f.Cut()
		if debts[1] != f.lsn {
			t.Fatalf("debts %v after version %d", debts, f.lsn)
		}
		f.check(errors.Join(f.Truncate(t.Context(), at), f.commit(3), f.commit(2)))
		f.wantVersions(f.lsn-1, f.lsn)
	}
}

func TestTornTailEndsTheLogButRotIsAnError(t *testing.T) {
	f := newFixture(t)
	f.check(errors.Join(f.commit(1), f.commit(1), f.commit(3)))
	f.spoil(3)
	f.wantVersions(1, 2)
	f.spoil(1)
	if got, err := f.versions(); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestFencedLogAcknowledgesNothing(t *testing.T) {
	f := newFixture(t)
	f.check(errors.Join(f.commit(1), f.volume.Mark(0, incarnation, volume.Holder{})))
	if err := f.commit(1); !errors.Is(err, volume.ErrFenced) {
		t.Errorf("got %v", err)
	}
	steward := f.volume.Slot(sched.System{}, 1, incarnation+1, volume.Holder{})
	f.check(errors.Join(steward.Claim(), steward.WriteSeals(volume.Seal{Incarnation: incarnation, End: 1})))
	f.wantVersions(1)
}

func TestLateHeaderOfAnEarlierClaimantHidesNothing(t *testing.T) {
	f := newFixture(t)
	for range 5 {
		at, _ := f.Cut()
		f.check(errors.Join(f.Truncate(t.Context(), at), f.commit(5)))
	}
	f.check(f.volume.Slot(sched.System{}, 0, incarnation-1, volume.Holder{}).Claim())
	f.check(f.volume.Mark(0, incarnation, volume.Holder{}))
	f.wantVersions(3, 4, 5)
}

func TestDiffThenApplyGivesTheNewBody(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.SampledFrom([]int{page.MinSize, page.MaxSize}).Draw(t, "size")
		image, after := make(page.Image, size), make([]byte, size-page.HeaderSize)
		for range rapid.IntRange(0, 4).Draw(t, "edits") {
			step := rapid.IntRange(1, 40).Draw(t, "step")
			for i := rapid.IntRange(0, len(after)).Draw(t, "from"); i < len(after); i += step {
				after[i]++
			}
		}
		c := Change{volume.MaxPages, 1, AppendDiff(nil, image.Body(), after)}
		if err := c.Apply(image); err != nil || !bytes.Equal(image.Body(), after) || len(c.appendTo(nil)) > MaxChangeSize(size) {
			t.Fatalf("a patch of %d bytes went wrong: %v", len(c.Patch), err)
		}
		if err := c.Apply(image); !errors.Is(err, page.ErrDamaged) {
			t.Fatalf("a change applied twice: %v", err)
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add(Change{1, 1, Patch{0, 0, 2, 0, 7, 7}}.appendTo(nil), uint32(0), uint32(1), false)
	f.Fuzz(func(t *testing.T, data []byte, index, count uint32, raw bool) {
		log, buf := newFixture(t), device.Buffer(blockSize)
		block{incarnation, 0, index, count, data[:min(len(data), blockPayload)]}.encode(buf)
		if raw {
			copy(buf, data)
		}
		log.check(log.ring.transfer(log.volume.Device().Write, buf, 0))
		end, err := Read(log.volume, volume.SlotState{Seal: volume.Seal{Incarnation: incarnation}}, func(c Change) {
			if image := make(page.Image, page.MinSize); c.Apply(image) == nil && image.LSN() != 1 {
				t.Errorf("version %d was applied to a blank page", c.LSN)
			}
		})
		if err == nil && end > 1 {
			t.Errorf("one block made a log of %d", end)
		}
	})
}
