package wire

import (
	"fmt"
	"iter"
	"math/bits"
	"strings"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
)

// Coherency chooses who may supply a page that nobody owns.
type Coherency uint8

// The protocols.
const (
	ROARIES Coherency = iota // a node on the copy list, else the disk
	ARIESSD                  // the disk
	coherencies
)

func (c Coherency) String() string { return [...]string{"ro-aries", "aries-sd"}[c] }

// ParseCoherency is the inverse of String.
func ParseCoherency(name string) (Coherency, error) {
	for c := range coherencies {
		if strings.EqualFold(name, c.String()) {
			return c, nil
		}
	}
	return 0, fmt.Errorf("unknown coherency protocol %q: choose %s or %s", name, ARIESSD, ROARIES)
}

// Settings hold for a whole generation.
type Settings struct {
	Coherency   Coherency
	LockCaching bool
}

func (m *Settings) Code(c *codec.Coder) {
	codec.Below(c, &m.Coherency, coherencies)
	c.Flags(&m.LockCaching)
}

// Identity is how a node introduces itself.
type Identity struct {
	Name   string
	Addr   string
	Holder volume.Holder
	Meta   string // for the layers above
}

func (m *Identity) Code(c *codec.Coder) {
	c.Text(&m.Name)
	c.Text(&m.Addr)
	m.Holder.Code(c)
	c.Text(&m.Meta)
}

// SlotState is where a slot is in its cycle.
type SlotState uint8

// The states, in order.
const (
	Free        SlotState = iota
	Live                  // held by a member
	Dead                  // expelled; its pages are blocked (F7)
	Sealed                // its pages are free, but its log is still needed
	Quarantined           // only its process, which may yet write, holds it (F5)
	slotStates
)

func (s SlotState) String() string {
	return [...]string{"free", "live", "recovering", "sealed", "quarantined"}[s]
}

// Slot is the directory's record of one slot.
type Slot struct {
	State       SlotState
	Incarnation volume.Incarnation
	Identity
	Drained bool // its process can write no more
}

func (m *Slot) Code(c *codec.Coder) {
	codec.Below(c, &m.State, slotStates)
	codec.Int(c, &m.Incarnation)
	m.Identity.Code(c)
	c.Flags(&m.Drained)
}

// View is the cluster as the leader last described it.
type View struct {
	Leader   string // its address
	Settings Settings
	Slots    []Slot
	Steward  volume.Incarnation // the member that recovers the dead
	Exiles   int                // pages that live in spare blocks
	Homeward []page.ID          // some of those that may go home; told to the steward only
	Exiling  SlotSet            // the slots that they fled from; likewise
}

func (m *View) Code(c *codec.Coder) {
	c.Text(&m.Leader)
	m.Settings.Code(c)
	codec.List(c, &m.Slots)
	codec.Int(c, &m.Steward)
	codec.Int(c, &m.Exiles)
	codec.Ints(c, &m.Homeward)
	codec.Int(c, &m.Exiling)
}

// SlotSet is a set of slots.
type SlotSet uint64

// Only returns the set of one slot.
func Only(slot int) SlotSet { return 1 << slot }

// Has reports whether slot is in the set.
func (s SlotSet) Has(slot int) bool { return s&Only(slot) != 0 }

// All yields the slots in ascending order.
func (s SlotSet) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for s != 0 && yield(bits.TrailingZeros64(uint64(s))) {
			s &= s - 1
		}
	}
}

// Genesis is what a new generation learns from the volume (F9).
type Genesis struct {
	Settings Settings
	Geometry volume.Geometry
	Slots    []Slot
	Ends     []LogEnd
}

func (m *Genesis) Code(c *codec.Coder) {
	m.Settings.Code(c)
	m.Geometry.Code(c)
	codec.List(c, &m.Slots)
	codec.List(c, &m.Ends)
}

// LogEnd records how much of a past member's log counts.
type LogEnd struct {
	Incarnation volume.Incarnation
	End         volume.Position
}

func (m *LogEnd) Code(c *codec.Coder) {
	codec.Int(c, &m.Incarnation)
	codec.Int(c, &m.End)
}
