package sim

import "time"

// faultPoint is a kind of place where a fault can strike.
type faultPoint int

const (
	atSend faultPoint = iota
	atAppend
	atRead
	atSync
	atControlWrite // fences, headers and pulses
	atSlotWrite    // logs and double-write areas
	atPageWrite
	faultPoints
)

// faults decides, at every I/O and message, whether something goes wrong there.
type faults struct {
	w       *world
	rates   [faultPoints]float64
	kinds   []func(*run) // those that this seed uses
	enabled bool
	// script, if set, replaces chance.
	script func(faultPoint, *run)
}

// newFaults gives each seed its own weak spots and its own few kinds of fault,
// which finds more than an even mix of everything does.
func newFaults(w *world) *faults {
	f := &faults{w: w}
	usual := [faultPoints]float64{
		atSend: 0.0001, atAppend: 0.001, atRead: 0.0003, atSync: 0.001,
		atControlWrite: 0.002, atSlotWrite: 0.001, atPageWrite: 0.01,
	}
	for point, rate := range usual {
		f.rates[point] = rate * pick(w, 0.2, 1, 1, 5)
	}
	for _, kind := range []func(*run){
		f.crash, f.crash, f.pause, f.pause, f.isolate, f.cutOneWay, f.slowLink, f.hangDisk,
		f.depose, f.leave, f.powerCut, f.usurp,
	} {
		if w.chance(0.5) {
			f.kinds = append(f.kinds, kind)
		}
	}
	return f
}

// at reports whether the operation itself fails.
func (f *faults) at(point faultPoint, r *run) (failed bool) {
	switch {
	case !f.enabled || r.dead:
	case f.script != nil:
		f.script(point, r)
	case !f.w.chance(f.rates[point]):
	case len(f.kinds) == 0 || f.w.chance(0.15):
		f.w.logf("%s: operation of kind %d fails", r.node.name, point)
		return true
	default:
		pick(f.w, f.kinds...)(r)
	}
	return false
}

// spell is how long a fault lasts: too short to notice, or past every timeout.
func (f *faults) spell() time.Duration {
	if f.w.chance(0.25) {
		return f.w.between(time.Millisecond, f.w.timing.Lease)
	}
	return f.w.between(f.w.timing.Lease, 5*f.w.timing.Lease)
}

func (f *faults) crash(r *run) {
	r.kill()
	if f.w.chance(0.1) {
		r.node.holder.Dir = f.w.nonce()
	}
	f.restartLater(r, false)
}

func (f *faults) restartLater(r *run, cold bool) {
	f.w.after(f.spell(), func() {
		if r.node.run == r && !f.w.over {
			f.w.start(r.node, cold)
		}
	})
}

func (f *faults) pause(r *run) { f.pauseFor(r, f.spell()) }

func (f *faults) pauseFor(r *run, d time.Duration) {
	f.w.logf("%s is paused for %s", r.node.name, d)
	r.paused = true
	f.w.after(d, r.unpause)
}

func (f *faults) isolate(r *run) {
	d := f.spell()
	for _, other := range f.w.nodes {
		f.cut(r.node, other, d)
		f.cut(other, r.node, d)
	}
}

func (f *faults) cutOneWay(r *run) { f.cut(f.w.anyNode(), r.node, f.spell()) }

func (f *faults) cut(from, to *node, d time.Duration) {
	if route := &from.routes[to.index]; from != to {
		f.w.logf("%s cannot reach %s for %s", from.name, to.name, d)
		route.cut = true
		f.w.after(d, func() { route.cut = false })
	}
}

func (f *faults) slowLink(r *run) {
	route := &r.node.routes[f.w.anyNode().index]
	route.lag = f.w.between(time.Millisecond, f.w.timing.Lease)
	f.w.logf("a link of %s lags by %s", r.node.name, route.lag)
	f.w.after(f.spell(), func() { route.lag = 0 })
}

func (f *faults) hangDisk(r *run) {
	f.w.logf("the disk of %s hangs", r.node.name)
	r.diskHung = true
	f.w.after(f.spell(), func() { r.diskHung = false })
}

// depose changes the leader with nothing else amiss, so the old one goes on granting.
func (f *faults) depose(r *run) {
	if r.replica != nil {
		f.w.after(0, r.replica.log.elect)
	}
}

func (f *faults) leave(r *run) { r.leaving = true }

// powerCut stops everything, the disk's cache too. Some directories may not survive it (V1).
func (f *faults) powerCut(*run) {
	wiped := f.w.chance(0.3)
	f.w.logf("power cut, directories lost: %v", wiped)
	for _, n := range f.w.nodes {
		n.run.kill()
		if wiped {
			n.holder.Dir = f.w.nonce()
		}
		f.restartLater(n.run, wiped && (n.index == 0 || f.w.chance(0.2)))
	}
	f.w.disk.lose(func(*unsynced) bool { return true })
}

// usurp has one node make a cold start while the old cluster is still there, paused or running.
func (f *faults) usurp(r *run) {
	if usurper := f.w.anyNode(); usurper != r.node {
		f.pause(r)
		usurper.run.kill()
		f.w.after(0, func() {
			if usurper.run.dead {
				f.w.start(usurper, true)
			}
		})
	}
}
