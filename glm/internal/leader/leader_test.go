package leader

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/tarn-db/tarn/glm/internal/directory"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

const members = 16

// court plays the members of one reign, message by message.
type court struct {
	*Leader
	sequence [members]uint64
	outbox   []letter
}

type letter struct {
	to int
	wire.Message
}

// newCourt begins a reign over members that have not reported yet.
func newCourt() *court {
	dir := directory.New(1)
	dir.Geometry = volume.Geometry{Slots: members, Batch: 1}
	for slot := range members {
		dir.Slots = append(dir.Slots, wire.Slot{State: wire.Live, Incarnation: volume.Incarnation(slot + 1), Identity: wire.Identity{Addr: fmt.Sprint(slot)}})
	}
	c := new(court)
	c.Leader = New(Config{Timing: wire.Timing{}.OrDefaults(), Transport: c, Stats: new(stats.Node), Logger: slog.New(slog.DiscardHandler)}, dir, 1)
	return c
}

func (c *court) Send(_ string, payload []byte) {
	e, err := wire.Decode(payload)
	if err != nil {
		panic(err)
	}
	c.outbox = append(c.outbox, letter{int(e.Member) - 1, e.Message})
}

func (c *court) say(slot int, m wire.Message) {
	c.sequence[slot]++
	c.Receive(&wire.Envelope{Member: volume.Incarnation(slot + 1), Session: 1, Sequence: c.sequence[slot], Message: m})
}

func (c *court) askToRead(slot int) {
	c.say(slot, &wire.Lock{Page: 7, Held: wire.Held{Txn: lock.NewTxn(1, slot), Mode: lock.Read}})
}

func (c *court) grants() (grants []*wire.Grant) {
	for _, l := range c.outbox {
		if g, ok := l.Message.(*wire.Grant); ok {
			grants = append(grants, g)
		}
	}
	return grants
}

func TestNothingIsGrantedUntilAllHaveReported(t *testing.T) {
	c := newCourt()
	for slot := range members - 1 {
		c.say(slot, &wire.Report{})
	}
	if c.askToRead(0); len(c.grants()) > 0 {
		t.Fatal("granted while a member's locks were unknown")
	}
	writer := wire.Held{Txn: lock.NewTxn(1, members-1), Mode: lock.Write}
	if c.say(members-1, &wire.Report{Holdings: []wire.Holding{{Page: 7, Locks: []wire.Held{writer}}}}); len(c.grants()) > 0 {
		t.Fatal("granted against a reported lock")
	}
	c.say(members-1, &wire.Unlock{Page: 7, Txn: writer.Txn, LSN: 9})
	if g := c.grants(); len(g) != 1 || g[0].Version.LSN != 9 {
		t.Fatalf("after the unlock: %+v", g)
	}
}

// Members that all wait for an evicted page are on its copy list, and none can send it.
func TestWaitersAreNotSentToEachOtherForEver(t *testing.T) {
	c := newCourt()
	c.say(0, &wire.Report{Holdings: []wire.Holding{{Page: 7, LSN: 1, Lease: lock.Read, Newest: true, Cached: true}}})
	for slot := 1; slot < members; slot++ {
		c.say(slot, &wire.Report{})
	}
	for slot := 1; slot < members; slot++ {
		c.askToRead(slot)
	}
	var loading wire.SlotSet // these keep a Ship until their read ends
	for i := 0; i < len(c.outbox); i++ {
		if i > 100*members {
			t.Fatal("the misses do not end")
		}
		switch to := c.outbox[i].to; m := c.outbox[i].Message.(type) {
		case *wire.Ship:
			if !loading.Has(to) {
				c.say(to, &wire.Miss{Ship: *m})
			}
		case *wire.Supply:
			if m.Source == wire.FromDisk {
				loading |= wire.Only(to)
			}
		}
	}
	if loading == 0 {
		t.Error("nobody was sent to the disk")
	}
}

func TestOrphansAreAnnouncedAtAPaceAndBeforeTheirUse(t *testing.T) {
	const steward, pages = 0, 2 * orphansPerTick
	c := newCourt()
	for slot := range members {
		c.say(slot, &wire.Report{})
	}
	var recovered wire.Recovered
	for id := range page.ID(pages) {
		c.dir.Owners[id] = directory.Tenure{Slot: steward, Epoch: 1, LSN: 5, Dirty: true}
		recovered.Adopted = append(recovered.Adopted, wire.PageVersion{Page: id, LSN: 5})
	}
	announced := func() (n int) {
		for _, l := range c.outbox {
			if _, ok := l.Message.(*wire.Owned); ok {
				n++
			}
		}
		return n
	}
	c.outbox = nil
	c.orphaned(&recovered)
	c.askToRead(1)
	if _, first := c.outbox[0].Message.(*wire.Owned); !first || announced() != 1 || c.grants()[0].Version.LSN != 5 {
		t.Fatalf("a read of one orphan led to %v", c.outbox)
	}
	for _, want := range []int{orphansPerTick, pages, pages} {
		if c.Tick(c.now + 1); announced() != want {
			t.Fatalf("%d orphans are announced, want %d", announced(), want)
		}
	}
}
