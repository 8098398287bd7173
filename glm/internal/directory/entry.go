package directory

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// formatVersion is the first byte of every Raft entry and snapshot (V2).
const formatVersion = 1

// Entry is one Raft entry: everything that the leader had to decide when the
// entry before it committed (C5). Each item is conditional, and does nothing
// if the state has moved on.
type Entry struct {
	Reign     wire.Reign // the entry counts only during this reign
	Candidate string     // if set, the entry does nothing but begin this candidate's reign
	Genesis   []wire.Genesis
	Expels    []volume.Incarnation
	Drained   []volume.Incarnation
	Joins     []wire.Identity
	Recovered []wire.Recovered
	Settled   []wire.Settled
	Moves     []Move
	Copies    []CopyList
}

func (m *Entry) Code(c *codec.Coder) {
	codec.Int(c, &m.Reign)
	c.Text(&m.Candidate)
	codec.List(c, &m.Genesis)
	codec.Ints(c, &m.Expels)
	codec.Ints(c, &m.Drained)
	codec.List(c, &m.Joins)
	codec.List(c, &m.Recovered)
	codec.List(c, &m.Settled)
	codec.List(c, &m.Moves)
	codec.List(c, &m.Copies)
}

// Move ends a tenure, begins one, or both (C4).
type Move struct {
	Page  page.ID
	Epoch wire.Epoch         // of the tenure that ends
	To    volume.Incarnation // zero releases the page
	LSN   page.LSN
	Dirty bool
}

func (m *Move) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Epoch)
	codec.Int(c, &m.To)
	codec.Int(c, &m.LSN)
	c.Flags(&m.Dirty)
}

// CopyList names the members that cache a page's newest version. It is a hint.
type CopyList struct {
	Page   page.ID
	Copies wire.SlotSet
}

func (m *CopyList) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Copies)
}

// Encode returns the entry as Raft stores it.
func (e *Entry) Encode() []byte { return codec.Append([]byte{formatVersion}, e) }

// DecodeEntry is the inverse of Encode.
func DecodeEntry(data []byte) (*Entry, error) {
	e := new(Entry)
	return e, decode("Raft entry", data, e)
}

func decode(what string, data []byte, v codec.Codable) error {
	if len(data) > 0 && data[0] != formatVersion {
		return fmt.Errorf("%s has unknown version %d: use a newer tarn", what, data[0])
	}
	if len(data) == 0 || codec.Decode(data[1:], v) != nil {
		return fmt.Errorf("%s: %w", what, codec.ErrMalformed)
	}
	return nil
}
