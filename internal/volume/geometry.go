package volume

import (
	"cmp"
	"fmt"
	"math/bits"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
)

// Limits and defaults of the geometry.
const (
	DefaultSlots = 16
	MinSlots     = 2  // a node that restarts recovers its old slot from another
	MaxSlots     = 64 // a set of slots is one machine word
	MinLogSize   = 64 << 10
	MaxLogSize   = 1 << 30
	MaxBatch     = 128 // pages in a double-write area; its index fills one sector
	MinPages     = 8
	MaxPages     = 1 << 40

	smallestDefaultLog = 1 << 20
	largestDefaultLog  = 64 << 20
	smallVolume        = 1 << 30 // below this, double-write areas shrink to smallBatch
	smallBatch         = 32

	// sparesPerBatch leaves room for a cold start to move exiled pages once more.
	sparesPerBatch = 3
)

// The fixed part of the layout. Nothing lies between the superblocks, so
// a tool that tramples the start of the disk destroys only the first.
const (
	sector           = device.Sector
	secondSuperblock = 4 << 20
	generationRing   = 64
	probeRing        = 16

	doorsOffset      = secondSuperblock + sector
	candidatesOffset = doorsOffset + generationRing*sector
	probesOffset     = candidatesOffset + generationRing*sector
	pulsesOffset     = probesOffset + probeRing*sector
)

// FormatOptions choose a geometry. A zero field takes its default.
type FormatOptions struct {
	PageSize int
	Slots    int
	LogSize  int64 // bytes a slot
	Batch    int   // pages in a double-write area
}

// Geometry fixes where everything lies on a volume.
type Geometry struct {
	PageSize int
	Slots    int
	LogSize  int64
	Batch    int
	Pages    page.ID
}

// Code implements codec.Codable.
func (g *Geometry) Code(c *codec.Coder) {
	codec.Int(c, &g.PageSize)
	codec.Int(c, &g.Slots)
	codec.Int(c, &g.LogSize)
	codec.Int(c, &g.Batch)
	codec.Int(c, &g.Pages)
}

// Plan lays out a volume of size bytes.
func Plan(size int64, o FormatOptions) (Geometry, error) {
	slots := int64(max(cmp.Or(o.Slots, DefaultSlots), 1))
	o.LogSize = cmp.Or(o.LogSize, min(max(size/4/slots, smallestDefaultLog), largestDefaultLog)/sector*sector)
	if size < smallVolume {
		o.Batch = cmp.Or(o.Batch, smallBatch)
	}
	g := o.geometry(MinPages)
	if err := g.validate(); err != nil {
		return Geometry{}, err
	}
	if size < g.Size() {
		return Geometry{}, fmt.Errorf("%d bytes are too few for a volume with %d slots: give it at least %d MiB, or fewer slots",
			size, g.Slots, g.Size()>>20+1)
	}
	g.Pages = g.pagesIn(size)
	return g, g.validate()
}

// SizeFor returns a size for which Plan gives at least that many pages.
func SizeFor(pages int, o FormatOptions) int64 {
	return o.geometry(page.ID(max(pages, MinPages))).Size()
}

func (o FormatOptions) geometry(pages page.ID) Geometry {
	return Geometry{
		PageSize: cmp.Or(o.PageSize, page.MinSize),
		Slots:    cmp.Or(o.Slots, DefaultSlots),
		LogSize:  cmp.Or(o.LogSize, largestDefaultLog),
		Batch:    cmp.Or(o.Batch, MaxBatch),
		Pages:    pages,
	}
}

func (g Geometry) validate() error {
	switch {
	case g.PageSize < page.MinSize || g.PageSize > page.MaxSize || bits.OnesCount(uint(g.PageSize)) != 1:
		return fmt.Errorf("page size %d is not 4, 8, 16 or 32 KiB", g.PageSize)
	case g.Slots < MinSlots || g.Slots > MaxSlots:
		return fmt.Errorf("a volume has %d to %d slots, not %d", MinSlots, MaxSlots, g.Slots)
	case g.LogSize < MinLogSize || g.LogSize > MaxLogSize || g.LogSize%sector != 0:
		return fmt.Errorf("log size %d is not a multiple of 4 KiB between %d KiB and %d GiB", g.LogSize, MinLogSize>>10, MaxLogSize>>30)
	case g.Batch < 1 || g.Batch > MaxBatch:
		return fmt.Errorf("a double-write area has 1 to %d pages, not %d", MaxBatch, g.Batch)
	case g.Pages < MinPages || g.Pages > MaxPages:
		return fmt.Errorf("a volume has %d to %d pages, not %d", MinPages, MaxPages, g.Pages)
	}
	return nil
}

func (g Geometry) pagesIn(size int64) page.ID {
	return page.ID(max(size-g.PagesOffset(), 0) / int64(g.PageSize))
}

func (g Geometry) pulseOffset(slot int) int64  { return pulsesOffset + int64(slot)*sector }
func (g Geometry) fenceOffset(slot int) int64  { return g.pulseOffset(g.Slots) + int64(slot)*sector }
func (g Geometry) headerOffset(slot int) int64 { return g.fenceOffset(g.Slots) + int64(slot)*2*sector }

// BatchOffset returns where a slot's double-write area begins. Its log follows it.
func (g Geometry) BatchOffset(slot int) int64 {
	return g.headerOffset(g.Slots) + int64(slot)*(g.batchSize()+g.LogSize)
}

func (g Geometry) batchSize() int64 { return sector + int64(g.Batch*g.PageSize) }

// LogOffset returns where a slot's log begins.
func (g Geometry) LogOffset(slot int) int64 { return g.BatchOffset(slot) + g.batchSize() }

// Spares returns the number of spare blocks.
func (g Geometry) Spares() int { return sparesPerBatch * g.Slots * g.Batch }

// PagesOffset returns where page 0 has its home.
func (g Geometry) PagesOffset() int64 { return g.Offset(g.Home(0)) }

// Size returns the number of bytes that the volume occupies.
func (g Geometry) Size() int64 { return g.Offset(g.Home(g.Pages)) }

// Block is a place that can hold a page. Spares are numbered from 1, and the
// pages' homes follow them.
type Block uint64

// NoBlock is the zero Block.
const NoBlock Block = 0

// Home returns the block where a page lives unless it is in exile.
func (g Geometry) Home(id page.ID) Block { return Block(g.Spares()+1) + Block(id) }

// IsSpare reports whether b is a spare block.
func (g Geometry) IsSpare(b Block) bool { return b != NoBlock && b < g.Home(0) }

// Offset returns where a block begins.
func (g Geometry) Offset(b Block) int64 { return g.BatchOffset(g.Slots) + int64(b-1)*int64(g.PageSize) }
