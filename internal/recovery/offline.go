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
	v      *volume.Volume
	slots  []volume.SlotState
	redos  Redos
	spares map[page.ID]volume.Block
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
	if s.redos, _, err = gather(v, slots, everyPage); err != nil {
		return nil, err
	}
	s.spares, err = gatherSpares(v, s.redos)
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
	// Unused spares stand in for a double-write area: a cold start looks there too.
	var scratch []volume.Block
	inUse := slices.Sorted(maps.Values(s.spares))
	for b := volume.Block(1); v.Geometry.IsSpare(b); b++ {
		if _, used := slices.BinarySearch(inUse, b); !used {
			scratch = append(scratch, b)
		}
	}
	if len(scratch) == 0 {
		return errors.New("every spare block is in use")
	}
	for pages := range slices.Chunk(slices.Sorted(maps.Keys(s.redos)), len(scratch)) {
		if err := s.writeHome(pages, scratch); err != nil {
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

func (s *Snapshot) writeHome(pages []page.ID, scratch []volume.Block) error {
	dev, g := s.v.Device(), s.v.Geometry
	images := make([]page.Image, len(pages))
	for i, id := range pages {
		image, err := s.Page(id)
		if err != nil {
			return err
		}
		image.Stamp(id)
		if err := dev.Write(image, g.Offset(scratch[i])); err != nil {
			return err
		}
		images[i] = image
	}
	if err := dev.Sync(); err != nil {
		return err
	}
	for i, id := range pages {
		if err := dev.Write(images[i], g.Offset(g.Home(id))); err != nil {
			return err
		}
	}
	return dev.Sync()
}
