// Package leader is the global lock manager during one reign: logical locks,
// leases, the newest PageLSNs, and what to propose to Raft next. All of it is
// soft state, collected from the members' reports (C3).
//
// A Leader is a state machine. Messages, ticks and committed entries go in;
// messages and proposals come out. It does no I/O and reads no clock.
package leader

import (
	"log/slog"

	"github.com/tarn-db/tarn/glm/internal/directory"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

// Config connects a Leader to its surroundings.
type Config struct {
	Addr      string
	Timing    wire.Timing
	Transport wire.Transport
	Suspected func(name string) bool
	Stats     *stats.Node
	Logger    *slog.Logger
}

// Leader is the state of one reign.
type Leader struct {
	Config
	dir   *directory.Directory
	began sched.Time
	now   sched.Time // as of the last tick
	ticks int
	ready bool // everything that earlier reigns granted is accounted for

	members []member // by slot
	clock   uint64   // the highest age of a transaction

	pages   map[page.ID]*pageState
	serial  uint64 // the last token or lease serial
	waiting map[lock.Txn]*waiter
	churn   churn

	estate    estate
	orphanage orphanage

	proposal
}

// New begins the reign that dir has just recorded.
func New(cfg Config, dir *directory.Directory, now sched.Time) *Leader {
	l := &Leader{
		Config: cfg, dir: dir, began: now, now: now,
		members: make([]member, len(dir.Slots)),
		pages:   map[page.ID]*pageState{},
		serial:  uint64(dir.Reign) << 40, // so that no token of an earlier reign returns
		waiting: map[lock.Txn]*waiter{},
	}
	for slot, s := range dir.Slots {
		// An earlier leader may have renewed any lease until now.
		l.members[slot] = member{Slot: s, lastAsked: now}
	}
	l.checkReady()
	l.Tick(now)
	return l
}

func (l *Leader) nextSerial() uint64 {
	l.serial++
	return l.serial
}

// Receive handles one message.
func (l *Leader) Receive(e *wire.Envelope) {
	if join, ok := e.Message.(*wire.Join); ok {
		l.join(join.Identity)
		return
	}
	from, ok := l.accept(e)
	if !ok {
		return
	}
	switch m := e.Message.(type) {
	case *wire.Lock:
		l.lock(from, m)
	case *wire.Unlock:
		l.unlock(from, m)
	case *wire.Recalled:
		l.recalled(from, m)
	case *wire.Drop:
		l.drop(from, m)
	case *wire.Waits:
		l.waitsLocally(m)
	case *wire.Fetch:
		l.fetch(from, m)
	case *wire.Have:
		l.have(from, m)
	case *wire.Passed:
		l.passed(from, m)
	case *wire.Miss:
		l.miss(from, m)
	case *wire.Claim:
		p := l.page(m.Page)
		l.claim(p, from, m.Want)
		l.advance(p)
	case *wire.Yield:
		l.yield(from, m)
	case *wire.Clean:
		l.clean(from, m)
	case *wire.Flushed:
		l.flushed(m)
	case *wire.Report:
		l.report(from, m)
	case *wire.Heartbeat:
		l.heartbeat(from, m)
	case *wire.Recovered:
		l.recovered = m
		l.urgent = l.urgent || l.mayFreePages()
	case *wire.Settled:
		l.next.Settled, l.urgent = append(l.next.Settled, *m), true
	case *wire.Drained:
		l.next.Drained, l.urgent = append(l.next.Drained, m.Incarnation), true
	case *wire.AskOutcome:
		l.send(from, &wire.Outcome{AskOutcome: *m, Fate: l.fate(m)})
	}
}

// Tick does the periodic work. It is the Leader's only source of time.
func (l *Leader) Tick(now sched.Time) {
	// A pause of the leader's own does not count as the members' silence.
	elapsed := min(now-l.now, 2*l.Timing.Tick)
	l.now = now
	l.ticks++
	l.watchMembers(elapsed)
	l.watchWaiters()
	l.watchExiles()
	l.settleSomeOrphans()
	l.churn.tick(now)
	l.scheduleProposal()
}
