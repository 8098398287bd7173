package wire

import (
	"time"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
)

// Join asks for a slot. Only the leader answers, with Welcome or Refused.
type Join struct {
	Identity
}

func (m *Join) Code(c *codec.Coder) { m.Identity.Code(c) }

// Welcome shows a joining node the slot that it has.
type Welcome struct {
	View View
}

func (m *Welcome) Code(c *codec.Coder) { m.View.Code(c) }

// Refused says why a node cannot join now.
type Refused struct {
	Reason string
}

func (m *Refused) Code(c *codec.Coder) { c.Text(&m.Reason) }

// Lead asks a member for a Report: there is a new leader, or a session has a gap.
type Lead struct {
	Addr   string
	Broken Session
}

func (m *Lead) Code(c *codec.Coder) {
	c.Text(&m.Addr)
	codec.Int(c, &m.Broken)
}

// Report begins a session with all that the member holds (C3). A long one comes in parts.
type Report struct {
	Holdings []Holding
	More     bool
}

func (m *Report) Code(c *codec.Coder) {
	codec.List(c, &m.Holdings)
	c.Flags(&m.More)
}

// Expelled tells an incarnation that it is no member.
type Expelled struct{}

func (*Expelled) Code(*codec.Coder) {}

// Heartbeat asks for a renewal of the membership lease.
type Heartbeat struct {
	Addr    string
	Asked   sched.Time      // by the member's clock
	Seen    uint64          // the last message it received: proof that the link works both ways
	Durable volume.Position // the end of its log
	Stalled time.Duration   // the age of its oldest unfinished I/O
	Clock   uint64          // the age of its youngest transaction
	Urgent  bool            // it has no lease
}

func (m *Heartbeat) Code(c *codec.Coder) {
	c.Text(&m.Addr)
	codec.Int(c, &m.Asked)
	codec.Int(c, &m.Seen)
	codec.Int(c, &m.Durable)
	codec.Int(c, &m.Stalled)
	codec.Int(c, &m.Clock)
	c.Flags(&m.Urgent)
}

// Renew answers a Heartbeat once a quorum has confirmed the leader (F8).
type Renew struct {
	Asked sched.Time
	Clock uint64 // the highest of all members, so that ages compare across nodes
}

func (m *Renew) Code(c *codec.Coder) {
	codec.Int(c, &m.Asked)
	codec.Int(c, &m.Clock)
}

// Recover asks the steward to recover the dead slots.
type Recover struct {
	Attempt volume.Attempt
	Slots   []Slot    // all of them; those to recover are Dead
	Pages   []page.ID // that the dead owned
	Exiles  []Exile   // those of Pages that live in spares
	Cold    bool      // nothing is known, so every page counts as theirs (F9)
}

func (m *Recover) Code(c *codec.Coder) {
	codec.Int(c, &m.Attempt)
	codec.List(c, &m.Slots)
	codec.Ints(c, &m.Pages)
	codec.List(c, &m.Exiles)
	c.Flags(&m.Cold)
}

// Exile is a page that lives in a spare block, out of reach of late writes (F3).
type Exile struct {
	Page    page.ID
	LSN     page.LSN             // when it last changed hands
	Block   volume.Block         // where it lives; in Recovered, NoBlock asks for a new spare
	Held    []volume.Block       // spares that nothing else may use until it is home
	Threats []volume.Incarnation // that may still write its home or a held spare
	Homing  bool                 // its owner has been told to write it home
}

func (m *Exile) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.LSN)
	codec.Int(c, &m.Block)
	codec.Ints(c, &m.Held)
	codec.Ints(c, &m.Threats)
	c.Flags(&m.Homing)
}

// Recovered reports that the dead are fenced and sealed, and which pages the steward adopts.
type Recovered struct {
	Attempt volume.Attempt
	Ends    []LogEnd
	Adopted []PageVersion
	Exiles  []Exile
}

func (m *Recovered) Code(c *codec.Coder) {
	codec.Int(c, &m.Attempt)
	codec.List(c, &m.Ends)
	codec.List(c, &m.Adopted)
	codec.List(c, &m.Exiles)
}

// PageVersion names one version of a page.
type PageVersion struct {
	Page page.ID
	LSN  page.LSN
}

func (m *PageVersion) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.LSN)
}

// Settled reports that a sealed slot's log is no longer needed, and whether the
// volume also records that it has drained.
type Settled struct {
	Incarnation volume.Incarnation
	Drained     bool
}

func (m *Settled) Code(c *codec.Coder) {
	codec.Int(c, &m.Incarnation)
	c.Flags(&m.Drained)
}

// Drained reports that an incarnation can write no more. A member that says so of itself leaves.
type Drained struct {
	Incarnation volume.Incarnation
}

func (m *Drained) Code(c *codec.Coder) { codec.Int(c, &m.Incarnation) }

// AskOutcome asks whether the commits in one group of a log count.
type AskOutcome struct {
	Incarnation volume.Incarnation
	Position    volume.Position
}

func (m *AskOutcome) Code(c *codec.Coder) {
	codec.Int(c, &m.Incarnation)
	codec.Int(c, &m.Position)
}

// Fate is what became of a commit.
type Fate uint8

// The fates.
const (
	Undecided Fate = iota
	Committed
	Lost
	Forgotten
	fates
)

// Outcome answers AskOutcome.
type Outcome struct {
	AskOutcome
	Fate Fate
}

func (m *Outcome) Code(c *codec.Coder) {
	m.AskOutcome.Code(c)
	codec.Below(c, &m.Fate, fates)
}
