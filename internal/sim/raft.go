package sim

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
)

const (
	electionCheck   = 20 * time.Millisecond
	electionTimeout = 120 * time.Millisecond
)

var errLeadershipLost = errors.New("leadership lost")

// replicatedLog stands in for one generation's Raft cluster. It keeps Raft's
// promises and no more: a deposed leader does not know it for a while, and an
// append that fails may have committed.
type replicatedLog struct {
	w       *world
	voters  []*node
	entries [][]byte
	term    int
	leader  *replica
	lacking time.Duration // how long the leader has been without a quorum

	snapshot      []byte
	snapshotIndex int
}

// replica is one process's copy.
type replica struct {
	log     *replicatedLog
	run     *run
	applied int
	term    int                // in which it last led
	resign  context.CancelFunc // ends that leadership
}

func (l *replicatedLog) join(r *run) *replica {
	if !slices.Contains(l.voters, r.node) {
		l.voters = append(l.voters, r.node)
	}
	return &replica{log: l, run: r}
}

func (l *replicatedLog) votes(n *node) bool {
	r := n.run
	return !r.dead && !r.paused && r.replica != nil && r.replica.log == l
}

func (l *replicatedLog) hasQuorum(r *replica) bool {
	votes := 0
	for _, voter := range l.voters {
		if l.votes(voter) && l.w.connected(voter, r.run.node) {
			votes++
		}
	}
	return r.run.node.run.replica == r && l.votes(r.run.node) && 2*votes > len(l.voters)
}

func (l *replicatedLog) watch() {
	l.lacking += electionCheck
	if l.leader != nil && l.hasQuorum(l.leader) {
		l.lacking = 0
	}
	if l.leader == nil || l.lacking > electionTimeout {
		l.elect()
	}
	if !l.w.over {
		l.w.after(electionCheck, l.watch)
	}
}

// elect deposes the leader, and picks a new one if any has a quorum.
func (l *replicatedLog) elect() {
	w := l.w
	if old := l.leader; old != nil {
		resign := old.resign
		w.after(w.between(0, 3*electionTimeout), func() { old.run.do(resign) })
	}
	l.leader, l.lacking = nil, 0
	l.term++
	for _, i := range w.rng.Perm(len(l.voters)) {
		if r := l.voters[i].run.replica; l.votes(l.voters[i]) && l.hasQuorum(r) {
			l.leader, r.term = r, l.term
			w.logf("%s leads in term %d", r.run.node.name, l.term)
			r.lead()
			return
		}
	}
}

type termKey struct{}

func (r *replica) lead() {
	if r.resign != nil {
		r.run.do(r.resign)
	}
	ctx, resign := context.WithCancel(context.WithValue(r.run.life, termKey{}, r.term))
	r.resign = resign
	service := r.run.glm
	r.run.Go(func() {
		for ctx.Err() == nil {
			_ = service.Lead(ctx) // as the daemon does, lead again while Raft says so
			sched.Sleep(ctx, r.run, electionCheck)
		}
	})
}

// Append implements glm.Log.
func (r *replica) Append(ctx context.Context, entry []byte) error {
	l, w := r.log, r.log.w
	w.faults.at(atAppend, r.run)
	for wait := w.latency(200*time.Microsecond, 3*time.Millisecond); ; wait = electionCheck {
		if !sched.Sleep(ctx, r.run, wait) {
			return errLeadershipLost
		}
		if ctx.Value(termKey{}) == l.term && l.hasQuorum(r) {
			break
		}
	}
	l.entries = append(l.entries, entry)
	committed := len(l.entries)
	// Between the commit and the leader's knowing of it, anything can happen.
	lost := w.faults.at(atAppend, r.run)
	leading := sched.Sleep(ctx, r.run, w.latency(0, 300*time.Microsecond))
	if lost || !leading || r.run.replica != r {
		return errLeadershipLost
	}
	r.catchUp(committed)
	return nil
}

func (r *replica) catchUp(to int) {
	l, service := r.log, r.run.glm
	if r.applied < l.snapshotIndex && l.snapshotIndex < to {
		l.w.must(service.Restore(l.snapshot))
		r.applied = l.snapshotIndex
	}
	for ; r.applied < to; r.applied++ {
		l.w.must(service.Apply(l.entries[r.applied]))
	}
	if l.w.chance(0.01) {
		l.snapshot, l.snapshotIndex = service.Snapshot(), r.applied
	}
}
