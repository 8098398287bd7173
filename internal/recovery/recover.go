package recovery

import (
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// Recover fences the dead, seals their logs and gathers the redo of their
// pages (F3, F4). Its writes are harmless however late they land (F6).
func Recover(own *volume.Slot, job *wire.Recover) (*wire.Recovered, Redos, error) {
	v := own.Volume
	result := &wire.Recovered{Attempt: job.Attempt}
	var err error
	if result.Ends, err = fenceAndSeal(own, job); err != nil {
		return nil, nil, err
	}
	if len(job.Pages) == 0 && !job.Cold {
		return result, nil, nil
	}
	orphaned := everyPage
	if !job.Cold {
		orphans := make(map[page.ID]bool, len(job.Pages))
		for _, id := range job.Pages {
			orphans[id] = true
		}
		orphaned = func(id page.ID) bool { return orphans[id] }
	}
	slots, err := v.Survey()
	if err != nil {
		return nil, nil, err
	}
	redos, batches, err := gather(v, slots, orphaned)
	if err != nil {
		return nil, nil, err
	}
	exiles, err := formerExiles(v, job, redos, batches)
	if err != nil {
		return nil, nil, err
	}
	exiles.escape(v.Geometry, job.Slots, batches, orphaned)
	if result.Exiles, err = exiles.withVersions(v, redos); err != nil {
		return nil, nil, err
	}
	for _, id := range slices.Sorted(maps.Keys(redos)) {
		adopted := wire.PageVersion{Page: id, LSN: redos[id].Newest()}
		if e := exiles[id]; e != nil {
			adopted.LSN = e.LSN
		}
		result.Adopted = append(result.Adopted, adopted)
	}
	return result, redos, nil
}

func fenceAndSeal(own *volume.Slot, job *wire.Recover) (ends []wire.LogEnd, err error) {
	v := own.Volume
	if err := own.CheckFence(); err != nil { // a late mark is safe, but costs the slot's next holder a restart
		return nil, err
	}
	var dead []int
	for slot, s := range job.Slots {
		if s.State == wire.Dead {
			if err := v.Mark(slot, s.Incarnation, s.Holder); err != nil {
				return nil, err
			}
			dead = append(dead, slot)
		}
	}
	if len(dead) == 0 {
		return nil, nil
	}
	states, err := v.Survey()
	if err != nil {
		return nil, err
	}
	var seals []volume.Seal
	for _, slot := range dead {
		state := states[slot]
		if i := job.Slots[slot].Incarnation; state.Incarnation != i { // a late write has replaced the mark
			state = volume.SlotState{Seal: volume.Seal{Slot: slot, Incarnation: i}}
		}
		if !state.Sealed { // otherwise adopt the seal: pages may have been freed on its word
			if state.End, err = wal.Read(v, state, func(wal.Change) {}); err != nil {
				return nil, err
			}
		}
		state.Attempt = job.Attempt
		seals, ends = append(seals, state.Seal), append(ends, wire.LogEnd{Incarnation: state.Incarnation, End: state.End})
	}
	// The last group may have been written and not flushed, and the seal makes it count.
	if err := v.Device().Sync(); err != nil {
		return nil, err
	}
	return ends, own.WriteSeals(seals...)
}

// Debts returns what must be on the disk before a sealed slot's log and double-write area can go (L3).
func Debts(v *volume.Volume, slot volume.SlotState) (wal.Debts, error) {
	debts := wal.Debts{}
	if slot.Settled {
		return debts, nil
	}
	if _, err := wal.Read(v, slot, func(c wal.Change) { debts[c.Page] = max(debts[c.Page], c.LSN) }); err != nil {
		return nil, err
	}
	batch, err := v.ReadBatch(slot.Slot, slot.Incarnation)
	if err != nil {
		return nil, err
	}
	for i, t := range batch.Targets {
		if image := batch.Image(i); holds(image, t.Page) {
			debts[t.Page] = max(debts[t.Page], image.LSN())
		}
	}
	return debts, nil
}
