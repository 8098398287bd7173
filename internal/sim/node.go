package sim

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/tarn-db/tarn/glm"
	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// node is a server: it outlasts the runs of its process.
type node struct {
	index  int
	name   string
	routes []route
	holder volume.Holder // its directory
	stats  stats.Node
	run    *run
}

// run is one process of a node. A killed run is cut off from disk and network
// at once, and then winds down unseen, which shows any task that would leak.
type run struct {
	*process
	w    *world
	node *node
	life context.Context
	end  context.CancelFunc

	dead     bool
	diskHung bool
	leaving  bool

	replica *replica
	glm     *glm.Service
	member  *member.Member
	store   store // of member
}

func (w *world) nonce() (n volume.Nonce) {
	binary.LittleEndian.PutUint64(n[:], w.rng.Uint64())
	return n
}

// start begins a new run. A cold one founds a new generation, whatever else is running.
func (w *world) start(n *node, cold bool) {
	w.logf("%s starts, cold: %v", n.name, cold)
	r := &run{process: w.newProcess(), w: w, node: n}
	r.life, r.end = context.WithCancel(context.Background())
	n.run = r
	r.Go(func() { r.serve(cold) })
	for range w.clientsPerNode {
		r.Go(r.runClient)
	}
}

func (r *run) kill() {
	if r.dead {
		return
	}
	r.w.logf("%s is killed", r.node.name)
	r.dead = true
	r.w.after(0, func() { // kill may be called from under a latch
		r.unpause()
		r.do(r.end)
	})
}

func (r *run) deliver(payload []byte) {
	switch {
	case r.dead:
	case wire.ForGLM(payload) && r.glm != nil:
		r.glm.Deliver(payload)
	case !wire.ForGLM(payload) && r.member != nil:
		r.member.Deliver(payload)
	}
}

// serve does what the daemon does: it starts one member after another, in the newest generation.
func (r *run) serve(cold bool) {
	v := r.w.volume.On(attachment{r.w.disk, r})
	for r.life.Err() == nil {
		if g, ok := r.findGeneration(v, cold); ok {
			cold = false
			r.runMember(v, g)
		}
		sched.Sleep(r.life, r, r.w.between(time.Millisecond, 30*time.Millisecond))
	}
}

func (r *run) findGeneration(v *volume.Volume, cold bool) (volume.Generation, bool) {
	w := r.w
	g, err := v.Generation()
	if err != nil {
		return 0, false
	}
	if cold || w.logs[g] == nil && w.chance(0.1) {
		g++
		if won, err := v.BeginGeneration(g, w.nonce()); !won || err != nil || r.dead {
			return 0, false
		}
		if w.logs[g] != nil {
			w.failf("generation %d was won twice", g)
		}
		w.logf("%s begins generation %d", r.node.name, g)
		w.logs[g] = &replicatedLog{w: w}
		w.after(0, w.logs[g].watch)
	}
	log := w.logs[g]
	if log != nil && (r.replica == nil || r.replica.log != log) {
		if r.replica != nil && r.replica.resign != nil {
			r.replica.resign()
		}
		r.replica = log.join(r)
		r.glm = glm.New(glm.Config{
			Runtime: r, Transport: r, Log: r.replica, Addr: r.node.name, Generation: g, Timing: w.timing,
			Suspected: r.suspects, Logger: w.logger(r.node), Stats: &r.node.stats,
			Genesis: func() (wire.Genesis, error) { return member.Genesis(v, w.settings) },
		})
	}
	return g, log != nil
}

func (r *run) suspects(name string) bool {
	return slices.ContainsFunc(r.w.nodes, func(n *node) bool {
		return n.name == name && (n.run.dead || n.run.paused || !r.w.connected(n, r.node))
	})
}

func (r *run) runMember(v *volume.Volume, g volume.Generation) {
	w, n := r.w, r.node
	n.holder.Run++
	holder := n.holder
	m, err := member.Start(member.Config{
		Runtime: r, Transport: r, Volume: v, Generation: g,
		Self:  wire.Identity{Name: n.name, Addr: n.name, Holder: holder},
		Seeds: w.addrs, Frames: w.frames, Policy: w.policy, Timing: w.timing, LockTimeout: lockTimeout,
		Local: func(id page.ID) bool { return int(id)%len(w.nodes) == n.index },
		Stats: &n.stats, Logger: w.logger(n),
	})
	w.must(err)
	r.member, r.store, w.holders[holder] = m, nil, r
	for errors.Is(r.Wait(r.life, m.Done(), 2*w.timing.Retry), sched.ErrTimeout) {
		if r.leaving {
			r.leaving = false
			r.leave(m)
		} else if deposed, _ := v.Begun(g + 1); deposed && m.Incarnation() == 0 {
			break
		}
	}
	m.Stop()
	delete(w.holders, holder)
	w.logf("%s: member %s ends: %v", n.name, m.Incarnation(), m.Err())
	w.judgeEnd(m.Err())
}

func (r *run) leave(m *member.Member) {
	ctx, cancel := r.withTimeout(lockTimeout)
	defer cancel()
	r.w.logf("%s has left: %v", r.node.name, m.Leave(ctx))
}

func (r *run) withTimeout(d time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(r.life)
	r.w.after(d, func() { r.do(cancel) })
	return ctx, cancel
}

// serving returns the run's store if its member has a slot.
func (r *run) serving() store {
	if r.member == nil || r.member.Txns() == nil || r.member.Err() != nil {
		return nil
	}
	if r.store == nil {
		r.store = r.w.layout.open(r.member.Txns())
	}
	return r.store
}
