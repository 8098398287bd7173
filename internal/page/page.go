// Package page defines a page's identity and its header.
//
//	0      4        8       16    24
//	| CRC  | format | ID    | LSN | body ...
//
// The CRC-32C covers everything after itself. A block of zeros is a page that
// was never written, so a volume needs no initialising; the layers above start
// each body with a non-zero Kind, which tells a wiped page from a blank one.
package page

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// ID is a page's number on the volume.
type ID uint64

// LSN counts the changes made to one page, and so orders them across all logs.
type LSN uint64

// Sizes in bytes.
const (
	MinSize    = 4 << 10
	MaxSize    = 32 << 10
	HeaderSize = 24
)

const format = 1

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	zeros      [MaxSize]byte
)

// ErrDamaged is matched by every DamagedError.
var ErrDamaged = errors.New("damaged page")

// DamagedError names a page whose content cannot be trusted.
type DamagedError struct {
	Page   ID
	Reason string
}

func (e *DamagedError) Error() string { return fmt.Sprintf("page %d is damaged: %s", e.Page, e.Reason) }
func (e *DamagedError) Unwrap() error { return ErrDamaged }

// Image is a whole page, header included.
type Image []byte

// ID returns the number that Stamp recorded.
func (p Image) ID() ID { return ID(binary.LittleEndian.Uint64(p[8:])) }

// LSN returns the page's version.
func (p Image) LSN() LSN { return LSN(binary.LittleEndian.Uint64(p[16:])) }

// SetLSN sets the page's version.
func (p Image) SetLSN(lsn LSN) { binary.LittleEndian.PutUint64(p[16:], uint64(lsn)) }

// Body returns the part that transactions read and change.
func (p Image) Body() []byte { return p[HeaderSize:] }

// Blank reports whether the image is all zeros.
func (p Image) Blank() bool { return bytes.Equal(p, zeros[:len(p)]) }

// Stamp completes the header before the image leaves memory.
func (p Image) Stamp(id ID) {
	binary.LittleEndian.PutUint32(p[4:], format)
	binary.LittleEndian.PutUint64(p[8:], uint64(id))
	binary.LittleEndian.PutUint32(p, Checksum(p[4:]))
}

// Verify returns a DamagedError unless the image is blank or an intact version of page id.
func (p Image) Verify(id ID) error {
	version := binary.LittleEndian.Uint32(p[4:])
	switch {
	case version == 0 && p.Blank():
		return nil
	case binary.LittleEndian.Uint32(p) != Checksum(p[4:]):
		return &DamagedError{id, "bad checksum"}
	case version != format:
		return &DamagedError{id, fmt.Sprintf("unknown page format %d", version)}
	case p.ID() != id:
		return &DamagedError{id, fmt.Sprintf("its block holds page %d", p.ID())}
	}
	return nil
}

// Checksum is the CRC-32C that guards every structure on the volume.
func Checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }
