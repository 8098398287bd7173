// Package recovery finds out, from the volume alone, what dead members left behind.
//
// It rebuilds no page itself. The steward adopts the orphans together with their
// redo, and rebuilds each when it is first needed, so pages are usable again
// after one pass over the logs, however many were dirty.
package recovery

import (
	"errors"
	"slices"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
)

// Redos maps pages to what the volume holds of them outside their homes.
type Redos map[page.ID]*wal.Redo

func (r Redos) of(id page.ID) *wal.Redo {
	if r[id] == nil {
		r[id] = new(wal.Redo)
	}
	return r[id]
}

func everyPage(page.ID) bool { return true }

// gather reads the logs and then the double-write areas of the sealed. A change
// moves from log to area to block, and whoever reads in that order cannot miss it.
func gather(v *volume.Volume, slots []volume.SlotState, wanted func(page.ID) bool) (Redos, map[int]*volume.Batch, error) {
	redos, batches := Redos{}, map[int]*volume.Batch{}
	for _, slot := range slots {
		if slot.Incarnation == 0 || slot.Settled {
			continue
		}
		if _, err := wal.Read(v, slot, func(c wal.Change) {
			if wanted(c.Page) {
				c.Patch = slices.Clone(c.Patch)
				redo := redos.of(c.Page)
				redo.Changes = append(redo.Changes, c)
			}
		}); err != nil {
			return nil, nil, err
		}
	}
	for _, slot := range slots {
		if !slot.Sealed || slot.Free() {
			continue
		}
		batch, err := v.ReadBatch(slot.Slot, slot.Incarnation)
		if err != nil {
			return nil, nil, err
		}
		batches[slot.Slot] = batch
		for i, t := range batch.Targets {
			if image := batch.Image(i); !slot.Settled && wanted(t.Page) && holds(image, t.Page) {
				redos.of(t.Page).Offer(image)
			}
		}
	}
	return redos, batches, nil
}

func holds(image page.Image, id page.ID) bool { return !image.Blank() && image.Verify(id) == nil }

// Rebuild gathers one page's redo, for an owner that lacks its version (C4).
func Rebuild(v *volume.Volume, id page.ID) (*wal.Redo, error) {
	slots, err := v.Survey()
	if err != nil {
		return nil, err
	}
	redos, _, err := gather(v, slots, func(other page.ID) bool { return other == id })
	if err != nil {
		return nil, err
	}
	return redos.of(id), eachSpare(v, func(_ volume.Block, image page.Image) error {
		if image.ID() == id {
			redos[id].Offer(image)
		}
		return nil
	})
}

// readIntact reads a block, and reports whether it is a version of the page.
func readIntact(v *volume.Volume, id page.ID, b volume.Block, image page.Image) (bool, error) {
	err := v.ReadPage(id, b, image)
	if errors.Is(err, page.ErrDamaged) {
		return false, nil
	}
	return err == nil, err
}

// eachSpare visits the intact images in the spare blocks.
func eachSpare(v *volume.Volume, visit func(volume.Block, page.Image) error) error {
	g := v.Geometry
	buf := device.Buffer(g.Batch * g.PageSize)
	for first := volume.Block(1); g.IsSpare(first); first += volume.Block(g.Batch) {
		if err := v.Device().Read(buf, g.Offset(first)); err != nil {
			return err
		}
		for i := range g.Batch {
			if image := page.Image(buf[i*g.PageSize:][:g.PageSize]); holds(image, image.ID()) && image.ID() < v.PageCount() {
				if err := visit(first+volume.Block(i), image); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// gatherSpares finds the pages whose newest image is in a spare, with no table
// of relocations (F9). A spare keeps its image after the page has gone home,
// so it stands in for a damaged home only if some batch explains the damage.
func gatherSpares(v *volume.Volume, redos Redos, batches map[int]*volume.Batch) (map[page.ID]volume.Block, error) {
	torn := map[volume.Block]bool{}
	for _, batch := range batches {
		for _, t := range batch.Targets {
			torn[t.Block] = true
		}
	}
	places, newest, home := map[page.ID]volume.Block{}, map[page.ID]page.LSN{}, v.NewImage()
	return places, eachSpare(v, func(b volume.Block, image page.Image) error {
		id := image.ID()
		if lsn, seen := newest[id]; seen && image.LSN() <= lsn {
			return nil
		}
		intact, err := readIntact(v, id, v.Geometry.Home(id), home)
		if intact && home.LSN() < image.LSN() || !intact && torn[v.Geometry.Home(id)] {
			places[id], newest[id] = b, image.LSN()
			redos.of(id).Offer(image)
		}
		return err
	})
}
