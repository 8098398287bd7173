package volume

import "github.com/tarn-db/tarn/internal/codec"

// Attempt orders the attempts at recovery. Like an Incarnation, it begins with its generation.
type Attempt uint64

// Seal fixes the end of a dead member's log. It lies in the header of the member that wrote it.
type Seal struct {
	Slot        int
	Incarnation Incarnation
	End         Position // a later record never counts
	Attempt     Attempt  // the highest wins
	Settled     bool     // all that the slot holds is on the disk
	Drained     bool     // its process can write no more
}

// Code implements codec.Codable.
func (s *Seal) Code(c *codec.Coder) {
	codec.Below(c, &s.Slot, MaxSlots)
	codec.Int(c, &s.Incarnation)
	codec.Int(c, &s.End)
	codec.Int(c, &s.Attempt)
	c.Flags(&s.Settled, &s.Drained)
}

// SlotState is what the volume alone says about a slot's latest member.
type SlotState struct {
	Seal       // End and Attempt count only if Sealed
	Sealed     bool
	Holder     Holder
	Checkpoint Position
}

// Free reports whether the slot can be given to a new member.
func (s SlotState) Free() bool { return s.Incarnation == 0 || s.Settled && s.Drained }

// Survey reads the state of every slot.
func (v *Volume) Survey() ([]SlotState, error) {
	fences, err := readSectors(v.dev, v.Geometry.fenceOffset(0), v.Geometry.Slots)
	if err != nil {
		return nil, err
	}
	states := make([]SlotState, v.Geometry.Slots)
	var seals []Seal
	for slot := range states {
		var f fence
		if _, err := decodeRecord(fences[slot], fenceKind, &f); err != nil {
			return nil, err
		}
		h, err := v.readHeader(slot)
		if err != nil {
			return nil, err
		}
		seals = append(seals, h.seals...)
		if f.incarnation > h.incarnation { // a claim that has got no further than its token
			h = header{incarnation: f.incarnation, holder: f.holder}
		}
		states[slot] = SlotState{
			Seal:   Seal{Slot: slot, Incarnation: h.incarnation, End: h.checkpoint, Settled: h.released, Drained: h.released},
			Sealed: h.released, Holder: h.holder, Checkpoint: h.checkpoint,
		}
	}
	for _, seal := range seals {
		if seal.Slot < len(states) {
			states[seal.Slot].merge(seal)
		}
	}
	return states, nil
}

func (s *SlotState) merge(seal Seal) {
	switch {
	case seal.Incarnation > s.Incarnation:
		*s = SlotState{Seal: seal, Sealed: true}
	case seal.Incarnation == s.Incarnation:
		if !s.Sealed || seal.Attempt > s.Attempt {
			s.End, s.Attempt, s.Sealed = seal.End, seal.Attempt, true
		}
		s.Settled, s.Drained = s.Settled || seal.Settled, s.Drained || seal.Drained
	}
}
