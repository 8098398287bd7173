package volume

import (
	"encoding/binary"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
)

const testSize = 64 << 20

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func formatted(t testing.TB) *Volume {
	dev := device.NewMemory(2 * testSize)
	if err := Format(dev, UUID{7}, must(Plan(testSize, FormatOptions{}))); err != nil {
		t.Fatal(err)
	}
	return must(Open(dev))
}

func claimed(t *testing.T, v *Volume, slot int, i Incarnation) *Slot {
	t.Helper()
	s := v.Slot(sched.System{}, slot, i, Holder{Run: uint64(i)})
	if err := s.Claim(); err != nil {
		t.Fatal(err)
	}
	return s
}

// superblockOf returns an intact record around any payload, so that tests reach past the checksum.
func superblockOf(version byte, payload []byte) []byte {
	buf := device.Buffer(sector)
	copy(buf, magic)
	buf[8], buf[9] = byte(superblockKind), version
	n := copy(buf[recordHeaderSize:], payload)
	binary.LittleEndian.PutUint16(buf[10:], uint16(n))
	binary.LittleEndian.PutUint32(buf[4:], page.Checksum(buf[8:recordHeaderSize+n]))
	return buf
}

func TestUnknownFormatIsRefusedByName(t *testing.T) {
	v := formatted(t)
	_ = v.dev.Write(superblockOf(9, nil), 0)
	if _, err := Open(v.dev); err == nil || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("got %v", err)
	}
}

func FuzzSuperblock(f *testing.F) {
	f.Add(codec.Append(nil, &superblock{UUID{1}, must(Plan(testSize, FormatOptions{}))}), true)
	f.Fuzz(func(t *testing.T, data []byte, checksummed bool) {
		buf := superblockOf(FormatVersion, data)
		if !checksummed {
			copy(buf, data)
		}
		dev := device.NewMemory(testSize)
		_ = dev.Write(buf, 0)
		v, err := Open(dev)
		if err != nil {
			return
		}
		if _, err := v.Survey(); err != nil {
			t.Errorf("%+v opened, but: %v", v.Geometry, err)
		}
		if last := v.PageCount() - 1; v.ReadPage(last, v.Geometry.Home(last), v.NewImage()) != nil {
			t.Errorf("%+v opened, but does not fit its device", v.Geometry)
		}
	})
}

func TestGrowthIsSeenByOtherHosts(t *testing.T) {
	v := formatted(t)
	other := must(Open(v.dev))
	if err := errors.Join(v.Grow(2*testSize), other.Refresh()); err != nil {
		t.Fatal(err)
	}
	if want := other.Geometry.Pages + testSize/page.MinSize; other.PageCount() != want {
		t.Errorf("%d pages, want %d", other.PageCount(), want)
	}
	if v.Grow(testSize) == nil || v.Grow(3*testSize) == nil {
		t.Error("the volume shrank, or outgrew its device")
	}
}

func TestAtMostOneWinsAGeneration(t *testing.T) {
	v := formatted(t)
	for g := Generation(1); g <= 2*generationRing; g++ {
		var winners atomic.Int32
		var wg sync.WaitGroup
		for i := range 4 {
			wg.Go(func() {
				if must(v.BeginGeneration(g, Nonce{byte(i + 1)})) {
					winners.Add(1)
				}
			})
		}
		if wg.Wait(); winners.Load() > 1 || must(v.Generation()) != g || must(v.BeginGeneration(g, Nonce{9})) {
			t.Fatalf("generation %d had %d winners, or can be won again", g, winners.Load())
		}
	}
}

func TestLateMarkCannotLiftANewerOne(t *testing.T) {
	v := formatted(t)
	s := claimed(t, v, 0, 5)
	for _, i := range []Incarnation{5, 2} {
		if err := errors.Join(v.Mark(0, i, Holder{}), s.CheckFence()); !errors.Is(err, ErrFenced) {
			t.Errorf("after a mark for %d: %v", i, err)
		}
	}
}

func TestHighestAttemptsSealWins(t *testing.T) {
	v := formatted(t)
	claimed(t, v, 0, 1)
	paused, successor := claimed(t, v, 1, 2), claimed(t, v, 2, 3)
	if err := errors.Join(
		successor.WriteSeals(Seal{Incarnation: 1, End: 10, Attempt: 8}),
		paused.WriteSeals(Seal{Incarnation: 1, End: 11, Attempt: 7}),
	); err != nil {
		t.Fatal(err)
	}
	if got := must(v.Survey())[0]; !got.Sealed || got.End != 10 || got.Free() {
		t.Errorf("got %+v", got)
	}
}

func TestHeaderHoldsASealForEverySlot(t *testing.T) {
	h := header{sequence: 1 << 63, incarnation: 1 << 63, holder: Holder{Run: 1 << 63}, checkpoint: 1 << 63}
	for slot := range MaxSlots {
		h.seals = append(h.seals, Seal{slot, 1 << 63, 1 << 63, 1 << 63, true, true})
	}
	b := Batch{incarnation: 1 << 63}
	for range MaxBatch {
		b.Targets = append(b.Targets, Target{MaxPages, 2 * MaxPages})
	}
	for _, record := range []codec.Codable{&h, &b} {
		if n := len(codec.Append(nil, record)); n > sector-recordHeaderSize {
			t.Errorf("the largest %T takes %d bytes", record, n)
		}
	}
}
