package wal

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
)

// Change takes a page from LSN-1 to LSN. In the log it is three varints (page,
// LSN, length) and then the patch.
type Change struct {
	Page  page.ID
	LSN   page.LSN
	Patch Patch
}

// MaxChangeSize returns the most log bytes that one change to a page can take.
func MaxChangeSize(pageSize int) int { return pageSize + 3*binary.MaxVarintLen64 }

var errMalformed = errors.New("malformed log record")

func (c Change) appendTo(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, uint64(c.Page))
	buf = binary.AppendUvarint(buf, uint64(c.LSN))
	buf = binary.AppendUvarint(buf, uint64(len(c.Patch)))
	return append(buf, c.Patch...)
}

func decodeChanges(group []byte, visit func(Change)) error {
	for len(group) > 0 {
		var fields [3]uint64
		for i := range fields {
			value, n := binary.Uvarint(group)
			if n <= 0 {
				return errMalformed
			}
			fields[i], group = value, group[n:]
		}
		if fields[2] > uint64(len(group)) {
			return errMalformed
		}
		visit(Change{page.ID(fields[0]), page.LSN(fields[1]), group[:fields[2]]})
		group = group[fields[2]:]
	}
	return nil
}

// Patch is a series of runs to copy into a page's body: a 16-bit offset, a
// 16-bit length, and the bytes.
type Patch []byte

const (
	runHeaderSize = 4
	word          = 8   // bodies are compared in words, so a gap always pays for a run's header
	stride        = 256 // and skipped in strides
)

// AppendDiff appends the patch that turns the body before into after.
func AppendDiff(patch Patch, before, after []byte) Patch {
	differs := func(i int) bool {
		return binary.LittleEndian.Uint64(before[i:]) != binary.LittleEndian.Uint64(after[i:])
	}
	for i := 0; i < len(after); {
		end := min(i+stride, len(after))
		if bytes.Equal(before[i:end], after[i:end]) {
			i = end
			continue
		}
		for !differs(i) {
			i += word
		}
		start := i
		for i < len(after) && differs(i) {
			i += word
		}
		patch = binary.LittleEndian.AppendUint16(patch, uint16(start))
		patch = binary.LittleEndian.AppendUint16(patch, uint16(i-start))
		patch = append(patch, after[start:i]...)
	}
	return patch
}

// Apply makes the change to its exact predecessor (L3).
func (c Change) Apply(image page.Image) error {
	if image.LSN()+1 != c.LSN {
		return &page.DamagedError{Page: c.Page, Reason: fmt.Sprintf("the changes between versions %d and %d are in no log", image.LSN(), c.LSN)}
	}
	body := image.Body()
	for p := c.Patch; len(p) > 0; {
		if len(p) < runHeaderSize {
			return errMalformed
		}
		off, n := int(binary.LittleEndian.Uint16(p)), int(binary.LittleEndian.Uint16(p[2:]))
		if p = p[runHeaderSize:]; n > len(p) || off+n > len(body) {
			return errMalformed
		}
		copy(body[off:], p[:n])
		p = p[n:]
	}
	image.SetLSN(c.LSN)
	return nil
}

// Redo is what the logs, double-write areas and spares hold of one page.
type Redo struct {
	Image   page.Image // the newest intact image, if any
	Changes []Change
}

// Offer keeps a copy of an intact image if it is the newest so far.
func (r *Redo) Offer(image page.Image) {
	if r.Image == nil || image.LSN() > r.Image.LSN() {
		r.Image = slices.Clone(image)
	}
}

// Newest returns the highest version that r knows of.
func (r *Redo) Newest() (lsn page.LSN) {
	if r.Image != nil {
		lsn = r.Image.LSN()
	}
	for _, c := range r.Changes {
		lsn = max(lsn, c.LSN)
	}
	return lsn
}

// Replay brings image up to at least version target. It is told whether image
// is intact to begin with.
func (r *Redo) Replay(id page.ID, image page.Image, intact bool, target page.LSN) error {
	switch {
	case r.Image != nil && (!intact || r.Image.LSN() > image.LSN()):
		copy(image, r.Image)
	case !intact && target == 0:
		return &page.DamagedError{Page: id, Reason: "bad checksum"}
	case !intact:
		clear(image) // the logs may still hold the page's whole history
	}
	changes := slices.SortedFunc(slices.Values(r.Changes), func(a, b Change) int { return cmp.Compare(a.LSN, b.LSN) })
	for _, c := range changes {
		if c.LSN > image.LSN() && c.LSN <= target {
			if err := c.Apply(image); err != nil {
				return err
			}
		}
	}
	if image.LSN() < target {
		return &page.DamagedError{Page: id, Reason: fmt.Sprintf("version %d is neither on the disk nor in a log", target)}
	}
	return nil
}
