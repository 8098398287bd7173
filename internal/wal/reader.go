package wal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/volume"
)

// readAhead is the number of blocks in one read, and how far past the end of a
// log the reader looks for signs of damage.
const readAhead = 256

// ErrDamaged reports a log that has lost a block in its middle.
var ErrDamaged = errors.New("damaged log")

// Read visits the changes in a slot's log, up to its seal or else its end, and
// returns that position. The log may be live, and a change may be visited
// twice. A change's patch is valid only during its visit.
func Read(v *volume.Volume, slot volume.SlotState, visit func(Change)) (end volume.Position, err error) {
	r := &reader{dev: v.Device(), ring: ringOf(v.Geometry, slot.Slot), slot: slot}
	r.buf = device.Buffer(min(readAhead, r.ring.blocks) * blockSize)
	suspected := false
	for {
		checkpoint, exists, err := r.checkpoint(v)
		if err != nil || !exists {
			return end, err
		}
		// A checkpoint past the reader means that the space was reused under it (L3).
		start := max(end, checkpoint)
		r.buffered = false
		if end, err = r.scan(start, visit); err != nil {
			return end, err
		}
		if slot.Sealed && end >= slot.End {
			return slot.End, nil
		}
		broken, err := r.brokenAt(end)
		if err != nil {
			return end, err
		}
		if checkpoint, exists, err = r.checkpoint(v); err != nil || !exists {
			return end, err
		}
		switch {
		case checkpoint > end:
			suspected = false
		case !broken:
			return end, nil
		case suspected && end == start:
			return end, fmt.Errorf("%w: slot %d has lost block %d", ErrDamaged, slot.Slot, end)
		default: // the writer may have overtaken the read, so look again
			suspected = true
		}
	}
}

type reader struct {
	dev  device.Device
	ring ring
	slot volume.SlotState

	buf      []byte
	first    volume.Position // of buf
	buffered bool
}

// checkpoint returns where the log begins now, if the slot still holds it.
func (r *reader) checkpoint(v *volume.Volume) (start volume.Position, exists bool, err error) {
	writer, start, err := v.Checkpoint(r.slot.Slot)
	if err != nil || writer >= r.slot.Incarnation {
		return start, writer == r.slot.Incarnation, err
	}
	// Either the member never wrote its header, or an earlier claimant's landed
	// late on top of it. Redo is idempotent, so the oldest group will do.
	var starts []block
	r.buffered = false
	for first := 0; first < r.ring.blocks; first += len(r.buf) / blockSize {
		if err := r.ring.transfer(r.dev.Read, r.buf, volume.Position(first)); err != nil {
			return 0, false, err
		}
		for buf := range slices.Chunk(r.buf, blockSize) {
			if b, found, _ := decodeBlock(buf, r.slot.Incarnation, positionOf(buf)); found && b.index == 0 {
				starts = append(starts, b)
			}
		}
	}
	return oldestUnbroken(starts), len(starts) > 0, nil
}

// oldestUnbroken returns the first of the groups that lead, without a gap, to the last.
func oldestUnbroken(starts []block) (start volume.Position) {
	slices.SortFunc(starts, func(a, b block) int { return cmp.Compare(b.position, a.position) })
	for i, b := range starts {
		if i == 0 || b.position+volume.Position(b.count) == start {
			start = b.position
		}
	}
	return start
}

// scan visits whole groups, and returns the position after the last.
func (r *reader) scan(at volume.Position, visit func(Change)) (volume.Position, error) {
	var group []byte
	for !r.slot.Sealed || at < r.slot.End {
		group = group[:0]
		count := uint32(1)
		for i := uint32(0); i < count; i++ {
			b, found, err := r.block(at + volume.Position(i))
			if err != nil || !found || b.index != i || b.count <= i {
				return at, err
			}
			count, group = b.count, append(group, b.payload...)
		}
		if err := decodeChanges(group, visit); err != nil {
			return at, fmt.Errorf("slot %d, block %d: %w", r.slot.Slot, at, err)
		}
		at += volume.Position(count)
	}
	return at, nil
}

// brokenAt reports whether the log is known to go on after the group at end.
func (r *reader) brokenAt(end volume.Position) (bool, error) {
	if r.slot.Sealed {
		return true, nil
	}
	for at := end + 1; at < end+volume.Position(len(r.buf)/blockSize); at++ {
		b, found, err := r.block(at)
		if err != nil || found && at-volume.Position(b.index) > end {
			return found, err
		}
	}
	return false, nil
}

func (r *reader) block(at volume.Position) (block, bool, error) {
	if !r.buffered || at < r.first || at >= r.first+volume.Position(len(r.buf)/blockSize) {
		if err := r.ring.transfer(r.dev.Read, r.buf, at); err != nil {
			return block{}, false, err
		}
		r.first, r.buffered = at, true
	}
	return decodeBlock(r.buf[(at-r.first)*blockSize:][:blockSize], r.slot.Incarnation, at)
}
