package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

// scripted runs a seed with no faults but the script's, which starts once all nodes have worked for a while.
func scripted(t *testing.T, seed uint64, storage *[]byte, script func(*world, faultPoint, *run)) *world {
	t.Helper()
	w := newWorld(seed, nil)
	w.chaosTime = chaosTime / 2
	w.faults.script = func(point faultPoint, r *run) {
		if w.now > chaosTime/8 {
			script(w, point, r)
		}
	}
	if err := w.run(storage); err != nil {
		t.Fatalf("seed %d: %v", seed, err)
	}
	return w
}

func (w *world) count(c stats.Counter) (total uint64) {
	for _, n := range w.nodes {
		total += n.stats.Snapshot().Counts[c]
	}
	return total
}

// A suspended node wakes with a full cache and its leases long recalled. The
// protocol never reads the wall clock, so stepping that needs no fault of its own.
func TestFailure15SuspendedNodeServesNothingStale(t *testing.T) {
	var storage []byte
	for seed := range uint64(4) {
		for _, pause := range []struct {
			leases   int
			expelled bool
		}{{0, false}, {4, true}} {
			done := false
			w := scripted(t, seed, &storage, func(w *world, _ faultPoint, r *run) {
				if !done && r.replica.log.leader != r.replica {
					done = true
					w.faults.pauseFor(r, w.timing.Heartbeat+w.timing.Lease*time.Duration(pause.leases))
				}
			})
			if got := w.count(stats.Expulsions) > 0; got != pause.expelled {
				t.Errorf("seed %d, a pause of %d leases: expelled is %v", seed, pause.leases, got)
			}
		}
	}
}

// recovering reports whether r is the steward of a recovery that is not over.
func recovering(r *run) bool {
	if r.member == nil {
		return false
	}
	view := r.member.View()
	return view.Steward == r.member.Incarnation() &&
		(view.Exiles > 0 || slices.ContainsFunc(view.Slots, func(s wire.Slot) bool { return s.State == wire.Dead || s.State == wire.Sealed }))
}

func TestFailure19RecoveryIsInterruptedAtEachStep(t *testing.T) {
	interruptions := map[string]func(w *world, steward, victim *run){
		"steward killed": func(w *world, steward, _ *run) { w.faults.crash(steward) },
		"steward paused": func(w *world, steward, _ *run) { w.faults.pauseFor(steward, 4*w.timing.Lease) },
		"victim restarts": func(w *world, _, victim *run) {
			if victim.node.run == victim {
				w.start(victim.node, false)
			}
		},
	}
	var storage []byte
	for name, interrupt := range interruptions {
		t.Run(name, func(t *testing.T) {
			step := 1
			for ; interruptAt(t, step, &storage, interrupt); step++ {
			}
			if step < 10 {
				t.Errorf("recovery had only %d steps", step)
			}
		})
	}
}

// interruptAt kills a node in mid write-back, interrupts the steward's nth write or flush, and reports whether there was one.
func interruptAt(t *testing.T, n int, storage *[]byte, interrupt func(w *world, steward, victim *run)) bool {
	t.Helper()
	var victim *run
	scripted(t, 0, storage, func(w *world, point faultPoint, r *run) {
		switch {
		case victim == nil && point == atPageWrite && r.replica.log.leader != r.replica:
			victim = r
			r.kill()
			w.after(3*w.timing.Lease, func() {
				if r.node.run == r {
					w.start(r.node, false)
				}
			})
		case victim != nil && point >= atSync && recovering(r):
			if n--; n == 0 {
				interrupt(w, r, victim)
			}
		}
	})
	return n <= 0
}
