package volume

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
)

// header is written by the slot's holder alone, in two copies.
type header struct {
	sequence    uint64
	incarnation Incarnation
	holder      Holder
	checkpoint  Position
	released    bool
	seals       []Seal // at most one a slot; passed on from holder to holder
}

func (h *header) Code(c *codec.Coder) {
	codec.Int(c, &h.sequence)
	codec.Int(c, &h.incarnation)
	h.holder.Code(c)
	codec.Int(c, &h.checkpoint)
	c.Flags(&h.released)
	codec.List(c, &h.seals)
}

// writeHeader writes both copies, because falling back to an older checkpoint would read reused log space.
func (v *Volume) writeHeader(slot int, h *header) error {
	h.sequence++
	off := v.Geometry.headerOffset(slot)
	return flushRecord(v.dev, headerKind, h, off, off+sector)
}

// ReleaseDead frees a slot on behalf of a process that has ended, once all that it holds is on the disk.
func (v *Volume) ReleaseDead(s SlotState) error {
	h, err := v.readHeader(s.Slot)
	if err != nil {
		return err
	}
	h.incarnation, h.holder, h.checkpoint, h.released = s.Incarnation, s.Holder, s.End, true
	return v.writeHeader(s.Slot, &h)
}

// Checkpoint returns who wrote a slot's header last, and where that member's log begins.
func (v *Volume) Checkpoint(slot int) (Incarnation, Position, error) {
	h, err := v.readHeader(slot)
	return h.incarnation, h.checkpoint, err
}

// headerReads is how often a header is read before it counts as damaged: one
// read can overlap the writes of both copies.
const headerReads = 3

func (v *Volume) readHeader(slot int) (header, error) {
	for range headerReads {
		copies, err := readSectors(v.dev, v.Geometry.headerOffset(slot), 2)
		if err != nil {
			return header{}, err
		}
		var both [2]header
		for i, buf := range copies {
			if _, err := decodeRecord(buf, headerKind, &both[i]); err != nil {
				return header{}, err
			}
		}
		newest := both[0]
		if both[1].sequence > newest.sequence {
			newest = both[1]
		}
		// Until the second copy has landed, its writer is not done with the slot.
		newest.released = newest.released && both[1].released
		if neverWritten := page.Image(copies[1]).Blank(); newest.sequence > 0 || neverWritten {
			return newest, nil
		}
	}
	return header{}, fmt.Errorf("both copies of the header of slot %d are damaged", slot)
}
