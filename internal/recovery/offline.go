package recovery

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
)

// Snapshot shows a volume that no node is using as a cold start would leave it.
type Snapshot struct {
	v       *volume.Volume
	slots   []volume.SlotState
	redos   Redos
	batches map[int]*volume.Batch
}

// Offline reads all logs, double-write areas and spares. It writes nothing.
func Offline(v *volume.Volume) (*Snapshot, error) {
	slots, err := v.Survey()
	if err != nil {
		return nil, err
	}
	for i := range slots {
		if s := &slots[i]; !s.Sealed && !s.Free() {
			if s.End, err = wal.Read(v, *s, func(wal.Change) {}); err != nil {
				return nil, err
			}
			s.Sealed = true
		}
	}
	s := &Snapshot{v: v, slots: slots}
	if s.redos, s.batches, err = gather(v, slots, everyPage); err != nil {
		return nil, err
	}
	_, err = gatherSpares(v, s.redos, s.batches)
	return s, err
}

// Page returns the newest version of a page.
func (s *Snapshot) Page(id page.ID) (page.Image, error) {
	image := s.v.NewImage()
	err := s.v.ReadPage(id, s.v.Geometry.Home(id), image)
	if redo := s.redos[id]; redo != nil && (err == nil || errors.Is(err, page.ErrDamaged)) {
		err = redo.Replay(id, image, err == nil, redo.Newest())
	}
	return image, err
}

// Repair recovers a volume without a cluster, and frees all its slots. Every
// process that ever used it must have ended. After a crash it can be run again.
func Repair(v *volume.Volume) error {
	// Raft directories of the present generation would still believe in the old slots.
	g, err := v.Generation()
	if err != nil {
		return err
	}
	if _, err := v.BeginGeneration(g+1, volume.Nonce{}); err != nil {
		return err
	}
	s, err := Offline(v)
	if err != nil {
		return err
	}
	if err := s.mendTornBlocks(); err != nil {
		return err
	}
	// That has freed the double-write areas, so borrow one that a cold start would heed.
	if i := slices.IndexFunc(s.slots, func(slot volume.SlotState) bool { return !slot.Free() && !slot.Settled }); i >= 0 {
		if err := s.writeHome(s.slots[i]); err != nil {
			return err
		}
	}
	for _, slot := range s.slots {
		if !slot.Free() {
			err = cmp.Or(err, v.ReleaseDead(slot))
		}
	}
	return err
}

// mendTornBlocks finishes the batches that were cut short.
func (s *Snapshot) mendTornBlocks() error {
	v, block := s.v, s.v.NewImage()
	for _, slot := range slices.Sorted(maps.Keys(s.batches)) {
		batch := s.batches[slot]
		for i, t := range batch.Targets {
			if err := v.Device().Read(block, v.Geometry.Offset(t.Block)); err != nil {
				return err
			}
			if block.Verify(block.ID()) != nil && holds(batch.Image(i), t.Page) {
				if err := v.Device().Write(batch.Image(i), v.Geometry.Offset(t.Block)); err != nil {
					return err
				}
			}
		}
	}
	return v.Device().Sync()
}

func (s *Snapshot) writeHome(through volume.SlotState) error {
	batch := s.v.NewBatch()
	for pages := range slices.Chunk(slices.Sorted(maps.Keys(s.redos)), s.v.Geometry.Batch) {
		batch.Targets = batch.Targets[:0]
		for i, id := range pages {
			image, err := s.Page(id)
			if err != nil {
				return err
			}
			copy(batch.Image(i), image)
			batch.Targets = append(batch.Targets, volume.Target{Page: id, Block: s.v.Geometry.Home(id)})
		}
		if err := s.v.WriteBatchOfDead(through, batch); err != nil {
			return err
		}
	}
	return nil
}
