// Package record keeps files of fixed-size records that are addressed by number.
//
// A file is one run of pages, described by a row of a system table. The layout
// of a file never changes, so a node reads that row once. Each page carries the
// file's id, which tells the node when the file has been dropped since.
package record

import (
	"encoding/binary"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

var le = binary.LittleEndian

// A page of records:
//
//	0      8         16
//	| kind | file id | records ...
const (
	idAt       = 8
	pageHeader = 16
)

const systemTable = "records"

// Shape describes a file.
type Shape struct {
	Size    int // of a record, in bytes
	Count   uint64
	PerPage int // 0 means as many as fit
}

// fit checks the shape against a page, and fills in PerPage.
func (s Shape) fit(bodySize int) (Shape, error) {
	room := bodySize - pageHeader
	switch {
	case s.Size <= 0 || s.Count == 0 || s.PerPage < 0:
		return s, fmt.Errorf("%w: a record file needs at least one record of at least one byte", errs.ErrInvalid)
	case s.Size > room:
		return s, fmt.Errorf("%w: a record has %d bytes, and a page of this volume holds %d", errs.ErrTooLarge, s.Size, room)
	case s.PerPage > room/s.Size:
		return s, fmt.Errorf("%w: a page of this volume holds %d records of %d bytes, not %d", errs.ErrTooLarge, room/s.Size, s.Size, s.PerPage)
	case s.PerPage == 0:
		s.PerPage = room / s.Size
	}
	return s, nil
}

func (s Shape) pages() uint64 { return (s.Count-1)/uint64(s.PerPage) + 1 }

// VolumePages returns how many pages a new volume needs to hold one file of that many.
func VolumePages(filePages int) int {
	const forTables = 64
	n := filePages + int(space.FixedPages) + forTables
	return n + n/(space.ExtentPages-1) + 1
}

// phase is where a file is in its life. Making and dropping one take many transactions.
type phase byte

const (
	making phase = 1 + iota
	ready
	dropping
)

// layout is a file's row in the system table.
type layout struct {
	Shape
	name    string
	id      uint64
	run     space.Run
	stamped uint64 // the pages before this one carry the id
	phase   phase
}

// The row of a layout:
//
//	0    8            16      24        32     36         40
//	| id | first page | count | stamped | size | per page | phase |
const layoutSize = 41

func (l *layout) encode() []byte {
	row := make([]byte, 0, layoutSize)
	row = le.AppendUint64(row, l.id)
	row = le.AppendUint64(row, uint64(l.run.First))
	row = le.AppendUint64(row, l.Count)
	row = le.AppendUint64(row, l.stamped)
	row = le.AppendUint32(row, uint32(l.Size))
	row = le.AppendUint32(row, uint32(l.PerPage))
	return append(row, byte(l.phase))
}

func decodeLayout(name string, row []byte, bodySize int) (*layout, error) {
	if len(row) != layoutSize {
		return nil, errMalformed(name)
	}
	l := &layout{name: name}
	l.id = le.Uint64(row)
	l.run.First = page.ID(le.Uint64(row[8:]))
	l.Count = le.Uint64(row[16:])
	l.stamped = le.Uint64(row[24:])
	l.Size = int(le.Uint32(row[32:]))
	l.PerPage = int(le.Uint32(row[36:]))
	l.phase = phase(row[40])
	if fitted, err := l.fit(bodySize); err != nil || fitted != l.Shape {
		return nil, errMalformed(name)
	}
	l.run.Len = l.pages()
	if l.phase < making || l.phase > dropping || l.phase == ready && l.stamped != l.run.Len {
		return nil, errMalformed(name)
	}
	return l, nil
}

func errMalformed(name string) error {
	return fmt.Errorf("%w: the description of record file %q is malformed", page.ErrDamaged, name)
}

// locate returns the page of record n, and its index there.
func (l *layout) locate(n uint64) (page.ID, int) {
	return l.run.At(n / uint64(l.PerPage)), int(n % uint64(l.PerPage))
}

// stamp returns a page of the file whose records are all zero.
func (l *layout) stamp() space.Image {
	header := make([]byte, pageHeader)
	header[0] = space.KindRecords
	le.PutUint64(header[idAt:], l.id)
	return header
}

// owns reports whether a page carries the file's stamp.
func (l *layout) owns(body []byte) bool {
	return body[0] == space.KindRecords && le.Uint64(body[idAt:]) == l.id
}

func (l *layout) foreign(p page.ID) error {
	return &page.DamagedError{Page: p, Reason: fmt.Sprintf("it is not the page of record file %q that belongs there", l.name)}
}
