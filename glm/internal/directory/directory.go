// Package directory is the state that Raft replicates: members, ownership, copy
// lists and exiles (C3). It is deterministic, with no I/O and no clock.
package directory

import (
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// Tenure is one member's ownership of one page, as it began.
type Tenure struct {
	Slot  int
	Epoch wire.Epoch
	LSN   page.LSN
	Dirty bool
}

func (m *Tenure) Code(c *codec.Coder) {
	codec.Below(c, &m.Slot, volume.MaxSlots)
	codec.Int(c, &m.Epoch)
	codec.Int(c, &m.LSN)
	c.Flags(&m.Dirty)
}

// Directory is the replicated state. Only Apply changes it.
type Directory struct {
	Generation volume.Generation
	Reign      wire.Reign
	Candidate  string // who began the reign
	Settings   wire.Settings
	Geometry   volume.Geometry

	Slots   []wire.Slot // empty until the genesis
	Steward volume.Incarnation
	Attempt volume.Attempt // at recovering the slots that are Dead now
	Cold    bool           // the generation's first recovery is still to come
	Ends    []wire.LogEnd  // oldest first

	Owners map[page.ID]Tenure
	Copies map[page.ID]wire.SlotSet
	Exiles map[page.ID]*wire.Exile

	serial uint32 // the last incarnation or attempt
	epoch  wire.Epoch
}

// New returns the directory of a generation that has no entries yet.
func New(g volume.Generation) *Directory {
	return &Directory{
		Generation: g,
		Owners:     map[page.ID]Tenure{},
		Copies:     map[page.ID]wire.SlotSet{},
		Exiles:     map[page.ID]*wire.Exile{},
	}
}

// Founded reports whether the genesis has been applied.
func (d *Directory) Founded() bool { return len(d.Slots) > 0 }

// Apply carries out a committed entry, and reports whether it belonged to the present reign.
func (d *Directory) Apply(e *Entry) bool {
	if e.Candidate != "" {
		d.Reign++
		d.Candidate = e.Candidate
		return false
	}
	if e.Reign != d.Reign {
		return false
	}
	for _, g := range e.Genesis {
		d.found(g)
	}
	for _, i := range e.Expels {
		d.expel(i)
	}
	for _, i := range e.Drained {
		d.drain(i)
	}
	for _, id := range e.Joins {
		d.join(id)
	}
	d.appointSteward()
	for i := range e.Recovered {
		d.recover(&e.Recovered[i])
	}
	for _, s := range e.Settled {
		d.settle(s)
	}
	for _, m := range e.Moves {
		d.move(m)
	}
	for _, list := range e.Copies {
		if d.Copies[list.Page] = list.Copies; list.Copies == 0 {
			delete(d.Copies, list.Page)
		}
	}
	return true
}

func (d *Directory) move(m Move) {
	old, owned := d.Owners[m.Page]
	to, known := d.SlotOf(m.To)
	if old.Epoch != m.Epoch || owned && d.Slots[old.Slot].State != wire.Live ||
		m.To != 0 && (!known || d.Slots[to].State != wire.Live) {
		return
	}
	if exile := d.Exiles[m.Page]; exile != nil {
		exile.LSN = max(exile.LSN, m.LSN)
		switch {
		case exile.Homing && !m.Dirty: // it has been written since it was told to go home
			delete(d.Exiles, m.Page)
		case m.To != 0 && d.MayGoHome(exile):
			exile.Homing, m.Dirty = true, true
		}
	}
	if m.To == 0 {
		delete(d.Owners, m.Page)
	} else {
		d.beginTenure(m.Page, to, m.LSN, m.Dirty)
	}
}

func (d *Directory) beginTenure(id page.ID, slot int, lsn page.LSN, dirty bool) {
	d.epoch++
	d.Owners[id] = Tenure{slot, d.epoch, lsn, dirty}
}

// Place returns where a page is on the volume.
func (d *Directory) Place(id page.ID) wire.Place {
	switch exile := d.Exiles[id]; {
	case exile == nil:
		return wire.Place{Block: d.Geometry.Home(id)}
	case exile.Homing:
		return wire.Place{Block: d.Geometry.Home(id), Former: exile.Block}
	default:
		return wire.Place{Block: exile.Block}
	}
}

// PagesOf returns, in order, the pages that the slots own.
func (d *Directory) PagesOf(slots wire.SlotSet) (pages []page.ID) {
	for id, t := range d.Owners {
		if slots.Has(t.Slot) {
			pages = append(pages, id)
		}
	}
	slices.Sort(pages)
	return pages
}

// Snapshot returns the whole state.
func (d *Directory) Snapshot() []byte { return codec.Append([]byte{formatVersion}, d) }

// Restore is the inverse of Snapshot.
func Restore(data []byte) (*Directory, error) {
	d := New(0)
	return d, decode("Raft snapshot", data, d)
}

// Code implements codec.Codable.
func (d *Directory) Code(c *codec.Coder) {
	codec.Int(c, &d.Generation)
	codec.Int(c, &d.Reign)
	c.Text(&d.Candidate)
	d.Settings.Code(c)
	d.Geometry.Code(c)
	codec.List(c, &d.Slots)
	codec.Int(c, &d.Steward)
	codec.Int(c, &d.Attempt)
	c.Flags(&d.Cold)
	codec.List(c, &d.Ends)
	codec.Int(c, &d.serial)
	codec.Int(c, &d.epoch)
	codePages(c, d.Owners, func(t *Tenure) { t.Code(c) })
	codePages(c, d.Copies, func(s *wire.SlotSet) { codec.Int(c, s) })
	codePages(c, d.Exiles, func(e **wire.Exile) {
		if *e == nil {
			*e = new(wire.Exile)
		}
		(*e).Code(c)
	})
}

func codePages[V any](c *codec.Coder, table map[page.ID]V, code func(*V)) {
	pages := slices.Sorted(maps.Keys(table))
	codec.Ints(c, &pages)
	var v V
	for _, id := range pages {
		v = table[id]
		if code(&v); c.Decoding() {
			table[id] = v
		}
	}
}
