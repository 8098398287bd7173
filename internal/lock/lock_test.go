package lock

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// model drives one page's queue as its keepers do. A transaction has one open request at most.
type model struct{ queue Queue[struct{}] }

func (m *model) grant() {
	for i := range m.queue {
		m.queue[i].Granted = m.queue[i].Granted || m.queue.Grantable(i)
	}
}

func (m *model) end(t Txn) {
	m.queue.Remove(func(r *Request[struct{}]) bool { return r.Txn == t })
	m.grant()
}

func (m *model) waitsFor(t Txn) []Txn { return m.queue.WaitsFor(t, nil) }

func TestQueueProperties(t *testing.T) {
	txns := rapid.SampledFrom([]Txn{1, 2, 3, 4, 5})
	rapid.Check(t, func(t *rapid.T) {
		var m model
		t.Repeat(map[string]func(*rapid.T){
			"ask": func(t *rapid.T) {
				l := Lock{txns.Draw(t, "txn"), rapid.SampledFrom([]Record{0, 1, Whole}).Draw(t, "record"), rapid.SampledFrom([]Mode{Read, Write}).Draw(t, "mode"), Now}
				i, present := m.queue.Find(l)
				if i >= 0 || len(m.waitsFor(l.Txn)) > 0 {
					return
				}
				overtakes := !present && slices.ContainsFunc(m.queue, func(r Request[struct{}]) bool { return r.conflicts(l) })
				m.queue = append(m.queue, Request[struct{}]{Lock: l})
				if m.grant(); overtakes && m.queue[len(m.queue)-1].Granted {
					t.Fatalf("%v passed a conflicting request in %v", l, m.queue)
				}
				for victim, found := Victim(l.Txn, m.waitsFor); found; victim, found = Victim(l.Txn, m.waitsFor) {
					if victim < l.Txn || len(m.waitsFor(victim)) == 0 {
						t.Fatalf("victim %v is not the youngest waiter of a cycle through %v in %v", victim, l.Txn, m.queue)
					}
					m.end(victim)
				}
			},
			"end": func(t *rapid.T) { m.end(txns.Draw(t, "txn")) },
			"": func(t *rapid.T) {
				for _, a := range m.queue {
					for _, b := range m.queue {
						sameRecord := a.Record == b.Record || a.Record == Whole || b.Record == Whole
						if a.Granted && b.Granted && a.Txn != b.Txn && sameRecord && a.Mode == Write {
							t.Fatalf("%v and %v are both granted", a, b)
						}
					}
				}
			},
		})
		// With every deadlock broken, ending those that do not wait must empty the queue.
		for len(m.queue) > 0 {
			i := slices.IndexFunc(m.queue, func(r Request[struct{}]) bool { return len(m.waitsFor(r.Txn)) == 0 })
			if i < 0 {
				t.Fatalf("everybody waits in %v", m.queue)
			}
			m.end(m.queue[i].Txn)
		}
	})
}

func TestVictimIsYoungestOfTheCycleOnly(t *testing.T) {
	waits := map[Txn][]Txn{1: {9, 2}, 2: {4}, 4: {1}, 9: {8}}
	if victim, found := Victim(1, func(t Txn) []Txn { return waits[t] }); !found || victim != 4 {
		t.Errorf("got %v, %v; want 4", uint64(victim), found)
	}
	if _, found := Victim(9, func(t Txn) []Txn { return waits[t] }); found {
		t.Error("found a cycle through a transaction that is in none")
	}
}
