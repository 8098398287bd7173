package faulttest

import (
	"math/rand/v2"
	"syscall"
	"time"
)

// logTime is the layout of times in the nodes' logs, so that the test's lines sort among theirs.
const logTime = "2006-01-02T15:04:05.000Z07:00"

// spans are how long faults last: from under a lease to beyond every timeout.
var spans = []time.Duration{
	100 * time.Millisecond, 700 * time.Millisecond, 1600 * time.Millisecond, 2500 * time.Millisecond,
	2500 * time.Millisecond, 4 * time.Second, 4 * time.Second, 8 * time.Second,
}

// maxUnhealed is how many episodes may follow each other before the cluster must be well again.
const maxUnhealed = 3

// fault is done to a victim, and lasts until the cluster is healed.
type fault struct {
	name    string
	inflict func(n *nemesis, victim int)
}

var faults = []fault{
	{"kill", func(n *nemesis, victim int) { n.kill(victim) }},
	{"kill and wipe", func(n *nemesis, victim int) { n.wipe(victim) }},
	{"terminate", func(n *nemesis, victim int) {
		if !n.nodes[victim].rigged {
			n.terminate(victim)
		}
	}},
	{"stop", func(n *nemesis, victim int) { n.signal(victim, syscall.SIGSTOP) }},
	{"stop, in a write if rigged", func(n *nemesis, victim int) {
		if last := len(n.nodes) - 1; n.nodes[last].rigged {
			n.arm(last, "")
		} else {
			n.signal(victim, syscall.SIGSTOP)
		}
	}},
	{"isolate", func(n *nemesis, victim int) { n.network.impair(cut, touching(victim)) }},
	{"mute", func(n *nemesis, victim int) { n.network.impair(cut, func(l link) bool { return l.from == victim }) }},
	{"deafen", func(n *nemesis, victim int) { n.network.impair(cut, func(l link) bool { return l.to == victim }) }},
	{"cut from one peer", func(n *nemesis, victim int) {
		peer := (victim + 1 + n.random.IntN(len(n.nodes)-1)) % len(n.nodes)
		n.network.impair(cut, func(l link) bool { return touching(victim)(l) && touching(peer)(l) })
	}},
	{"cut links at random", func(n *nemesis, _ int) { n.network.impair(cut, func(link) bool { return n.random.IntN(3) == 0 }) }},
	{"slow", func(n *nemesis, victim int) {
		n.network.impair(time.Duration(20+n.random.IntN(400))*time.Millisecond, touching(victim))
	}},
	{"reset connections", func(n *nemesis, victim int) {
		for range 20 {
			n.network.reset(touching(victim))
			time.Sleep(time.Duration(n.random.IntN(100)) * time.Millisecond)
		}
	}},
	{"strand clients", func(n *nemesis, victim int) { n.network.strand(victim) }},
	{"kill all", func(n *nemesis, _ int) { n.killAll() }},
	{"kill and wipe all", func(n *nemesis, _ int) {
		n.killAll()
		for i := range n.nodes {
			n.wipe(i)
		}
	}},
	{"cold-start the others while stopped", func(n *nemesis, victim int) {
		n.signal(victim, syscall.SIGSTOP)
		for i := range n.nodes {
			if i != victim {
				n.wipe(i)
			}
		}
		for i := range n.nodes {
			if i != victim {
				n.start(i)
			}
		}
		time.Sleep(4 * time.Second) // they watch the volume for about that long first
	}},
}

// nemesis inflicts faults in an order that its seed fixes. Their timing against the nodes' own steps is left to chance.
type nemesis struct {
	*cluster
	load   *load
	random *rand.Rand
	deck   []int // the faults still to come before any is repeated
	count  int
}

func (n *nemesis) run(duration time.Duration) {
	leader := n.leader()
	for end := time.Now().Add(duration); time.Now().Before(end) && !n.t.Failed(); {
		for range 1 + n.random.IntN(maxUnhealed) {
			if time.Now().Before(end) {
				n.episode(leader)
			}
		}
		leader = n.leader()
		n.load.awaitProgress()
		n.note("all is well")
	}
}

// episode inflicts a fault, perhaps a second while the cluster deals with that, and heals both.
func (n *nemesis) episode(leader int) {
	for range 1 + n.random.IntN(2) {
		if len(n.deck) == 0 {
			n.deck = n.random.Perm(len(faults))
		}
		f, victim, span := faults[n.deck[0]], n.random.IntN(len(n.nodes)), spans[n.random.IntN(len(spans))]
		if n.deck = n.deck[1:]; n.random.IntN(4) == 0 {
			victim = leader
		}
		n.count++
		n.note(n.nodes[victim].name + ": " + f.name)
		f.inflict(n, victim)
		time.Sleep(span)
	}
	n.note("healing")
	n.heal()
	time.Sleep(spans[n.random.IntN(3)])
}

func (n *nemesis) note(event string) { n.t.Logf("time=%s %s", time.Now().Format(logTime), event) }
