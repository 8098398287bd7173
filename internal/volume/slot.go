package volume

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/sched"
)

var (
	// ErrFenced reports that another node is recovering this member.
	ErrFenced = errors.New("this node was fenced off the volume")
	// ErrDeposed reports that a cold start has begun a newer generation.
	ErrDeposed = errors.New("a newer cluster has started on the volume")
)

// Holder identifies the process behind an incarnation, for proofs that it can write no more (F5).
type Holder struct {
	Dir  Nonce  // of the node's directory, which one process holds at a time
	Host Nonce  // of the running kernel and its name for the device
	Run  uint64 // rises with each incarnation from Dir
}

// Code implements codec.Codable.
func (h *Holder) Code(c *codec.Coder) {
	h.Dir.Code(c)
	h.Host.Code(c)
	codec.Int(c, &h.Run)
}

// Succeeds reports whether h began after other had drained its I/O.
func (h Holder) Succeeds(other Holder) bool { return h.Dir == other.Dir && h.Run > other.Run }

// Position counts the blocks that an incarnation has added to its log.
type Position uint64

// fence is the content of a slot's fence sector. A member writes it once, as a
// token, before it does anything else; from then on any other content fences
// it. So a late mark for an old incarnation cannot lift a newer one (F6).
type fence struct {
	incarnation Incarnation
	holder      Holder
	marked      bool
}

func (f *fence) Code(c *codec.Coder) {
	codec.Int(c, &f.incarnation)
	f.holder.Code(c)
	c.Flags(&f.marked)
}

// Mark fences a slot's member, durably (F3).
func (v *Volume) Mark(slot int, i Incarnation, h Holder) error {
	return flushRecord(v.dev, fenceKind, &fence{i, h, true}, v.Geometry.fenceOffset(slot))
}

// Slot is a member's hold on its slot.
type Slot struct {
	Volume      *Volume
	Index       int
	Incarnation Incarnation

	holder  Holder
	token   []byte
	buffers sync.Pool

	turn   *sched.Semaphore // guards header, across I/O
	header header
}

// Slot returns the slot that the directory has given to incarnation i. Claim comes next.
func (v *Volume) Slot(rt sched.Runtime, slot int, i Incarnation, holder Holder) *Slot {
	s := &Slot{Volume: v, Index: slot, Incarnation: i, holder: holder, token: device.Buffer(sector), turn: sched.NewSemaphore(rt, 1)}
	s.buffers.New = func() any { return (*[sector]byte)(device.Buffer(sector)) }
	encodeRecord(s.token, fenceKind, &fence{incarnation: i, holder: holder})
	return s
}

// Claim writes the member's token and its header.
func (s *Slot) Claim() error {
	v := s.Volume
	if err := flushRecord(v.dev, fenceKind, &fence{incarnation: s.Incarnation, holder: s.holder}, v.Geometry.fenceOffset(s.Index)); err != nil {
		return err
	}
	// A cold start closes its door and then reads the tokens: either it sees this
	// one and leaves the slot alone, or this check sees the door.
	if err := s.CheckGeneration(); err != nil {
		return err
	}
	old, err := v.readHeader(s.Index)
	if err != nil {
		return err
	}
	return s.update(func(h *header) {
		*h = header{sequence: old.sequence, incarnation: s.Incarnation, holder: s.holder, seals: old.seals}
	})
}

// CheckFence reads the fence mark. If it returns nil, whoever recovers this
// member will see everything that was flushed before the call.
func (s *Slot) CheckFence() error {
	buf := s.buffers.Get().(*[sector]byte)
	defer s.buffers.Put(buf)
	if err := s.Volume.dev.Read(buf[:], s.Volume.Geometry.fenceOffset(s.Index)); err != nil {
		return err
	}
	if !bytes.Equal(buf[:], s.token) {
		return ErrFenced
	}
	return nil
}

// CheckGeneration returns ErrDeposed once a cold start has begun.
func (s *Slot) CheckGeneration() error {
	deposed, err := s.Volume.Begun(s.Incarnation.Generation() + 1)
	if deposed {
		return ErrDeposed
	}
	return err
}

// Checkpoint records that the log is not needed before start (L3).
func (s *Slot) Checkpoint(start Position) error {
	return s.update(func(h *header) { h.checkpoint = start })
}

// Release records that the member needs no recovery and will write no more.
func (s *Slot) Release() error {
	return s.update(func(h *header) { h.released = true })
}

// WriteSeals records seals on other slots' logs (F4, F6).
func (s *Slot) WriteSeals(seals ...Seal) error {
	return s.update(func(h *header) {
		for _, seal := range seals {
			switch i := slices.IndexFunc(h.seals, func(old Seal) bool { return old.Slot == seal.Slot }); {
			case i < 0:
				h.seals = append(h.seals, seal)
			case h.seals[i].Incarnation <= seal.Incarnation:
				state := SlotState{Seal: h.seals[i], Sealed: true}
				state.merge(seal)
				h.seals[i] = state.Seal
			}
		}
	})
}

func (s *Slot) update(change func(*header)) error {
	if _, err := s.turn.Acquire(context.Background(), 1); err != nil {
		return err
	}
	defer s.turn.Release(1)
	change(&s.header)
	if err := s.Volume.writeHeader(s.Index, &s.header); err != nil {
		return err
	}
	return s.CheckFence()
}
