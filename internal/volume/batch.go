package volume

import (
	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
)

// writeDepth is the number of in-place writes that one batch keeps in flight.
const writeDepth = 16

// Target says where a page is about to be written.
type Target struct {
	Page  page.ID
	Block Block
}

// Code implements codec.Codable.
func (t *Target) Code(c *codec.Coder) {
	codec.Int(c, &t.Page)
	codec.Int(c, &t.Block)
}

// Batch is the content of a double-write area: an index sector, then page images.
type Batch struct {
	Targets []Target

	incarnation Incarnation
	geometry    Geometry
	buf         []byte
}

// NewBatch returns an empty batch with room for Geometry.Batch pages.
func (v *Volume) NewBatch() *Batch {
	return &Batch{geometry: v.Geometry, buf: device.Buffer(int(v.Geometry.batchSize()))}
}

// Code implements codec.Codable for the index.
func (b *Batch) Code(c *codec.Coder) {
	codec.Int(c, &b.incarnation)
	codec.List(c, &b.Targets)
}

// Image returns the room for the page of target i.
func (b *Batch) Image(i int) page.Image { return b.images(i, i+1) }

func (b *Batch) images(from, to int) []byte {
	return b.buf[sector+from*b.geometry.PageSize : sector+to*b.geometry.PageSize]
}

// WriteBatch writes pages so that neither a crash nor a pause can harm them
// (F2). The caller writes one batch at a time.
func (s *Slot) WriteBatch(rt sched.Runtime, b *Batch) error {
	return b.write(s.Volume.dev, s.Index, s.Incarnation, s.CheckFence, rt, writeDepth)
}

// WriteBatchOfDead writes pages through the area of a process that has ended, on a volume that nobody else uses.
func (v *Volume) WriteBatchOfDead(s SlotState, b *Batch) error {
	noFence := func() error { return nil }
	return b.write(v.dev, s.Slot, s.Incarnation, noFence, sched.System{}, 1)
}

// write puts the batch in the slot's double-write area, and then in place with depth writes in flight.
func (b *Batch) write(dev device.Device, slot int, by Incarnation, checkFence func() error, rt sched.Runtime, depth int) error {
	for i, t := range b.Targets {
		b.Image(i).Stamp(t.Page)
	}
	b.incarnation = by
	encodeRecord(b.buf, batchKind, b)
	if err := dev.Write(b.buf[:sector+len(b.Targets)*b.geometry.PageSize], b.geometry.BatchOffset(slot)); err != nil {
		return err
	}
	if err := dev.Sync(); err != nil {
		return err
	}
	if err := checkFence(); err != nil {
		return err
	}
	runs := b.runs()
	if err := sched.Each(rt, len(runs)-1, depth, func(i int) error {
		return dev.Write(b.images(runs[i], runs[i+1]), b.geometry.Offset(b.Targets[runs[i]].Block))
	}); err != nil {
		return err
	}
	return dev.Sync()
}

// runs returns the bounds of the stretches of targets that one write can cover.
func (b *Batch) runs() (bounds []int) {
	for i, t := range b.Targets {
		if i == 0 || t.Block != b.Targets[i-1].Block+1 {
			bounds = append(bounds, i)
		}
	}
	return append(bounds, len(b.Targets))
}

// ReadBatch returns the last batch of incarnation i. Its images may be torn. A
// torn index gives an empty batch, rightly: the writes of the one before are
// over, and its own have not begun.
func (v *Volume) ReadBatch(slot int, i Incarnation) (*Batch, error) {
	b := v.NewBatch()
	if err := v.dev.Read(b.buf, v.Geometry.BatchOffset(slot)); err != nil {
		return nil, err
	}
	_, err := decodeRecord(b.buf, batchKind, b)
	if b.incarnation != i || len(b.Targets) > v.Geometry.Batch {
		b.Targets = nil
	}
	return b, err
}
