package sim

import (
	"slices"
	"strings"

	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// direct takes a run through its three acts, up to the last power cut.
func (w *world) direct(p *process) {
	w.faults.enabled = true
	for w.now < w.chaosTime {
		p.sleep(w.timing.Lease)
		if w.chance(0.5) {
			w.operate()
		}
	}
	w.faults.enabled, w.thinkTime = false, 4*w.thinkTime
	w.logf("healing")
	p.sleep(5 * w.timing.Lease) // the longest spell
	w.healed = true
	for _, n := range w.nodes {
		w.await(p, n.name+" to commit", n, func(r *run, s store) bool {
			return r.transact(s, []step{{update: true}}, lockTimeout, false)
		})
	}
	w.quiet = true
	last := w.anyNode()
	w.await(p, "the dead to be recovered and the exiles to go home", last, func(r *run, _ store) bool {
		view := r.member.View()
		return view.Exiles == 0 && !slices.ContainsFunc(view.Slots, func(s wire.Slot) bool { return s.State > wire.Live })
	})
	w.await(p, "the last transactions to end", last, func(r *run, s store) bool {
		return w.inFlight == 0 && r.resolve(r.member.Txns()) && r.transact(s, []step{{last: w.records - 1}}, lockTimeout, false)
	})
	w.over = true
	for _, n := range w.nodes {
		n.run.kill()
	}
	w.disk.lose(func(*unsynced) bool { return true })
}

// await tries something on a node until it succeeds, and fails the run if that takes too long.
func (w *world) await(p *process, what string, n *node, try func(*run, store) bool) {
	var succeeded, trying bool
	for ; !succeeded && w.failure == nil; p.sleep(w.timing.Retry) {
		if w.now > chaosTime+healingTime {
			w.failf("no progress: waited for %s; %s says %q", what, n.name, n.run.member.Why())
		}
		w.operate()
		w.repairIfStuck()
		if r := n.run; !trying && r.serving() != nil {
			s := r.serving()
			trying = true
			r.Go(func() { succeeded, trying = try(r, s), false })
		}
	}
}

// repairIfStuck plays an operator who finds every slot taken and no member left to free one.
func (w *world) repairIfStuck() {
	states, err := w.volume.Survey()
	w.must(err)
	stuck := !slices.ContainsFunc(states, volume.SlotState.Free)
	for _, n := range w.nodes {
		stuck = stuck || n.run.member != nil && strings.Contains(n.run.member.Why(), "slots of the volume are taken")
	}
	if !stuck || slices.ContainsFunc(w.nodes, func(n *node) bool { return n.run.serving() != nil }) {
		return
	}
	w.logf("repairing")
	for _, n := range w.nodes {
		n.run.kill()
	}
	clear(w.disk.unsynced)
	w.must(recovery.Repair(w.volume))
	for _, n := range w.nodes {
		w.start(n, n.index == 0)
	}
}

// operate plays an operator who confirms the deaths that no node can prove (F5).
func (w *world) operate() {
	for _, n := range w.nodes {
		r := n.run
		if r.dead || r.paused || r.member == nil {
			continue
		}
		for _, slot := range r.member.View().Slots {
			if holder := w.holders[slot.Holder]; slot.State > wire.Live && !slot.Drained && w.hasEnded(holder, slot) {
				r.do(func() { r.member.ConfirmDead(slot.Incarnation) })
			}
		}
	}
}

func (w *world) hasEnded(holder *run, slot wire.Slot) bool {
	if slot.Holder.Run == 0 { // the volume has lost its name, so wait until nobody can be it
		return w.healed
	}
	return holder == nil || holder.dead
}
