package nbd

import (
	"context"
	"fmt"
)

// zeros is what WRITE_ZEROES writes when it may not leave a hole.
var zeros [1 << 20]byte

// vet returns the error that the specification gives for a bad request, or 0.
func (s *session) vet(r *request) (errno, string) {
	allowed, pastEnd := uint16(cmdFlagFUA), errInval
	switch r.command {
	case cmdRead, cmdFlush, cmdTrim:
	case cmdWrite:
		pastEnd = errNoSpace
	case cmdWriteZeroes:
		pastEnd = errNoSpace
		allowed |= cmdFlagNoHole
	case cmdBlockStatus:
		allowed |= cmdFlagReqOne
		if !s.blockStatus || r.length == 0 {
			return errInval, "block status needs the " + allocationContext + " context and a length"
		}
	default:
		return errInval, "unknown command"
	}
	switch {
	case r.flags&^allowed != 0:
		return errInval, "a flag does not apply to this command"
	case r.offset > s.size || uint64(r.length) > s.size-r.offset:
		return pastEnd, fmt.Sprintf("the export ends at byte %d", s.size)
	case r.length > MaxPayload && (r.command == cmdRead || r.command == cmdWrite):
		return errInval, fmt.Sprintf("a request may move %d bytes at most", MaxPayload)
	}
	return 0, ""
}

func (s *session) execute(ctx context.Context, r *request) error {
	off, n := int64(r.offset), int64(r.length)
	switch {
	case n == 0, r.command == cmdFlush:
		return nil
	case r.command == cmdRead:
		r.payload = r.data()
		_, err := s.disk.ReadAt(ctx, r.payload, off)
		return err
	case r.command == cmdWrite:
		_, err := s.disk.WriteAt(ctx, r.data(), off)
		return err
	case r.command == cmdBlockStatus:
		return s.disk.Runs(ctx, off, n, r.addRun)
	case r.flags&cmdFlagNoHole == 0: // TRIM, or WRITE_ZEROES that may leave a hole
		return s.disk.Zero(ctx, off, n)
	}
	for end := off + n; off < end; off += int64(len(zeros)) {
		if _, err := s.disk.WriteAt(ctx, zeros[:min(end-off, int64(len(zeros)))], off); err != nil {
			return err
		}
	}
	return nil
}

// addRun adds a descriptor to the reply to BLOCK_STATUS.
func (r *request) addRun(length int64, hole bool) {
	if len(r.payload) > 0 && r.flags&cmdFlagReqOne != 0 {
		return
	}
	var state uint32
	if hole {
		state = stateHole | stateZero
	}
	r.payload = be.AppendUint32(be.AppendUint32(r.payload, uint32(length)), state)
}
