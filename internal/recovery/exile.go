package recovery

import (
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// exiles are the orphans that live in spare blocks, or are about to.
type exiles map[page.ID]*wire.Exile

// formerExiles returns the orphans that were in spares already, and adds those images to their redo.
func formerExiles(v *volume.Volume, job *wire.Recover, redos Redos, batches map[int]*volume.Batch) (exiles, error) {
	found := exiles{}
	if job.Cold {
		places, err := gatherSpares(v, redos, batches)
		for id, b := range places {
			found[id] = &wire.Exile{Page: id, Block: b, Held: []volume.Block{b}}
		}
		return found, err
	}
	image := v.NewImage()
	for _, e := range job.Exiles {
		found[e.Page] = &e
		for _, b := range e.Held {
			intact, err := readIntact(v, e.Page, b, image)
			if err != nil {
				return nil, err
			}
			if intact && !image.Blank() {
				redos.of(e.Page).Offer(image)
			}
		}
	}
	return found, nil
}

// escape moves the orphans out of the blocks that the dead can still hit (F3).
func (es exiles) escape(g volume.Geometry, slots []wire.Slot, batches map[int]*volume.Batch, orphaned func(page.ID) bool) {
	threatened := map[volume.Block]bool{}
	for slot, s := range slots {
		if s.State != wire.Dead || batches[slot] == nil {
			continue
		}
		for _, t := range batches[slot].Targets {
			if !orphaned(t.Page) {
				continue // it was handed on, so its write had ended
			}
			if s.Drained {
				if e := es[t.Page]; e != nil { // the batch must stay, to explain a torn home
					e.Threats = append(e.Threats, s.Incarnation)
				}
				continue
			}
			if es[t.Page] == nil {
				es[t.Page] = &wire.Exile{Page: t.Page}
			}
			e := es[t.Page]
			e.Threats, e.Homing = append(e.Threats, s.Incarnation), false
			threatened[t.Block] = true
			if g.IsSpare(t.Block) && !slices.Contains(e.Held, t.Block) {
				e.Held = append(e.Held, t.Block)
			}
		}
	}
	for _, e := range es {
		if threatened[e.Block] {
			e.Block = volume.NoBlock
		}
	}
}

// withVersions returns the exiles in order, each with its newest version and with an entry in redos.
func (es exiles) withVersions(v *volume.Volume, redos Redos) (list []wire.Exile, err error) {
	home := v.NewImage()
	for _, id := range slices.Sorted(maps.Keys(es)) {
		intact, err := readIntact(v, id, v.Geometry.Home(id), home)
		if err != nil {
			return nil, err
		}
		if intact {
			redos.of(id).Offer(home)
		}
		es[id].LSN = max(es[id].LSN, redos.of(id).Newest())
		list = append(list, *es[id])
	}
	return list, nil
}
