package directory

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// keptEnds is the number of past members whose commits can still be asked about.
const keptEnds = 1024

func (d *Directory) found(g wire.Genesis) {
	if !d.Founded() {
		d.Settings, d.Geometry, d.Slots, d.Ends, d.Cold = g.Settings, g.Geometry, g.Slots, g.Ends, true
	}
}

// SlotOf returns the slot that incarnation i occupies, dead or alive.
func (d *Directory) SlotOf(i volume.Incarnation) (slot int, found bool) {
	slot = slices.IndexFunc(d.Slots, func(s wire.Slot) bool { return s.State != wire.Free && s.Incarnation == i })
	return slot, slot >= 0
}

// In returns the slots in a state.
func (d *Directory) In(state wire.SlotState) (set wire.SlotSet) {
	for i := range d.Slots {
		if d.Slots[i].State == state {
			set |= wire.Only(i)
		}
	}
	return set
}

// Joined reports whether id's request for a slot has been granted or overtaken.
func (d *Directory) Joined(id wire.Identity) bool {
	return slices.ContainsFunc(d.Slots, func(s wire.Slot) bool {
		return s.State != wire.Free && (s.Holder == id.Holder || s.Holder.Succeeds(id.Holder))
	})
}

// Admit returns why id cannot have a slot now, or nil.
func (d *Directory) Admit(id wire.Identity) error {
	writers := 1
	for _, s := range d.Slots {
		if s.State == wire.Live && s.Name == id.Name && s.Holder.Dir != id.Holder.Dir {
			return fmt.Errorf("a node named %q is already running, at %s", id.Name, s.Addr)
		}
		if s.State == wire.Live || s.State == wire.Dead {
			writers++
		}
	}
	switch {
	case d.In(wire.Free) == 0:
		return fmt.Errorf("all %d slots of the volume are taken: `tarn remove` frees those of dead nodes, and `tarn repair` does when no node runs", len(d.Slots))
	case len(d.freeSpares()) < writers*d.Geometry.Batch: // F3
		return errors.New("quarantined pages fill the volume's spare blocks: confirm with `tarn remove` that the expelled nodes are dead")
	}
	return nil
}

func (d *Directory) join(id wire.Identity) {
	for _, s := range d.Slots {
		if id.Holder.Succeeds(s.Holder) {
			d.drain(s.Incarnation)
		}
	}
	if d.Joined(id) || d.Admit(id) != nil {
		return
	}
	slot := slices.IndexFunc(d.Slots, func(s wire.Slot) bool { return s.State == wire.Free })
	d.Slots[slot] = wire.Slot{State: wire.Live, Incarnation: d.nextSerial(), Identity: id}
}

func (d *Directory) nextSerial() volume.Incarnation {
	d.serial++
	return d.Generation.Incarnation(d.serial)
}

func (d *Directory) expel(i volume.Incarnation) {
	if slot, found := d.SlotOf(i); found && d.Slots[slot].State == wire.Live {
		d.Slots[slot].State = wire.Dead
		d.Attempt = volume.Attempt(d.nextSerial())
	}
}

func (d *Directory) drain(i volume.Incarnation) {
	d.expel(i)
	if slot, found := d.SlotOf(i); found {
		d.Slots[slot].Drained = true
	}
}

// appointSteward replaces a steward only once it is expelled, so each attempt
// at recovery fences whoever made the one before (F6).
func (d *Directory) appointSteward() {
	if slot, found := d.SlotOf(d.Steward); found && d.Slots[slot].State == wire.Live {
		return
	}
	d.Steward = 0
	for slot := range d.In(wire.Live).All() {
		d.Steward, d.Attempt = d.Slots[slot].Incarnation, volume.Attempt(d.nextSerial())
		return
	}
}

// NeedsRecovery reports whether the steward has work to do before pages are free.
func (d *Directory) NeedsRecovery() bool { return d.Cold || d.In(wire.Dead) != 0 }

func (d *Directory) recover(r *wire.Recovered) {
	steward, appointed := d.SlotOf(d.Steward)
	if r.Attempt != d.Attempt || !appointed || !d.NeedsRecovery() || !d.exile(r.Exiles) {
		return
	}
	dead := d.In(wire.Dead)
	maps.DeleteFunc(d.Owners, func(_ page.ID, t Tenure) bool { return dead.Has(t.Slot) })
	for _, p := range r.Adopted {
		d.beginTenure(p.Page, steward, p.LSN, true)
	}
	for slot := range dead.All() {
		d.Slots[slot].State = wire.Sealed
	}
	d.Ends = append(d.Ends, r.Ends...)
	d.Ends = d.Ends[max(len(d.Ends)-keptEnds, 0):]
	d.Cold = false
}

// exile gives threatened pages their spares. It does nothing, and reports
// false, if there are too few; Admit keeps that from happening.
func (d *Directory) exile(pages []wire.Exile) bool {
	free := d.freeSpares(pages...)
	needed := 0
	for _, e := range pages {
		if e.Block == volume.NoBlock {
			needed++
		}
	}
	if needed > len(free) {
		return false
	}
	for _, e := range pages {
		if e.Block == volume.NoBlock {
			e.Block, free = free[0], free[1:]
			e.Held = append(slices.Clone(e.Held), e.Block)
		}
		d.Exiles[e.Page] = &e
	}
	return true
}

func (d *Directory) freeSpares(also ...wire.Exile) (free []volume.Block) {
	held := map[volume.Block]bool{}
	also = slices.Clip(also)
	for _, e := range d.Exiles {
		also = append(also, *e)
	}
	for _, e := range also {
		for _, b := range e.Held {
			held[b] = true
		}
	}
	for b := volume.Block(1); d.Geometry.IsSpare(b); b++ {
		if !held[b] {
			free = append(free, b)
		}
	}
	return free
}

func (d *Directory) settle(s wire.Settled) {
	slot, found := d.SlotOf(s.Incarnation)
	if !found || d.Slots[slot].State < wire.Sealed {
		return
	}
	if d.Slots[slot].State = wire.Quarantined; s.Drained {
		d.Slots[slot] = wire.Slot{}
	}
}

// MayGoHome reports whether all who threatened an exile have been settled and have drained (F5).
func (d *Directory) MayGoHome(e *wire.Exile) bool {
	return !slices.ContainsFunc(e.Threats, func(i volume.Incarnation) bool {
		slot, present := d.SlotOf(i)
		return present && (d.Slots[slot].State != wire.Quarantined || !d.Slots[slot].Drained)
	})
}

// Exiling returns the slots that have driven a page from its home, until it is back.
func (d *Directory) Exiling() (slots wire.SlotSet) {
	for _, e := range d.Exiles {
		for _, i := range e.Threats {
			if slot, present := d.SlotOf(i); present {
				slots |= wire.Only(slot)
			}
		}
	}
	return slots
}
