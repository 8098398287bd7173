// Package backup writes a running cluster's data to a stream, and reads it back.
//
// A backup is the 8 bytes "TARNBKUP", a 32-bit format number, and then one
// Zstandard frame with a checksum. In the frame are the volume's geometry,
// page images that each follow the byte 'P', and last the byte 'E' with the
// number of images. A later image of a page replaces an earlier one.
package backup

import (
	"encoding/binary"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	magic  = "TARNBKUP"
	format = 1

	pageMark = 'P'
	endMark  = 'E'

	// window bounds the memory for compressing and expanding.
	window = 1 << 20
)

var le = binary.LittleEndian

// geometry is volume.Geometry as a backup stores it.
type geometry struct{ PageSize, Slots, LogSize, Batch, Pages uint64 }

func pack(g volume.Geometry) geometry {
	return geometry{uint64(g.PageSize), uint64(g.Slots), uint64(g.LogSize), uint64(g.Batch), uint64(g.Pages)}
}

func (g geometry) unpack() volume.Geometry {
	return volume.Geometry{PageSize: int(g.PageSize), Slots: int(g.Slots), LogSize: int64(g.LogSize), Batch: int(g.Batch), Pages: page.ID(g.Pages)}
}
