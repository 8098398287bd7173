package sim

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/txn"
)

// cell is the value of a record: how often it has been written, and by whom.
type cell struct {
	version uint32
	writer  attemptID
}

type attemptID uint32

// attempt is one run of a transaction's function, with what it saw and wrote.
type attempt struct {
	id     attemptID
	reads  []observation
	writes []observation
	floors []uint32 // for each read, the newest version known to be committed once all locks were held

	committed bool
	refuted   string // why it must never be seen to have committed
	unknown   *txn.UnknownError
}

type observation struct {
	record int
	cell
}

// history checks a run for strict serializability. Every write replaces the
// version that it read, so the order of each record's versions is known.
type history struct {
	failf    func(string, ...any)
	attempts []*attempt
	writers  [][]*attempt // of each record's committed versions, from 1; nil where not yet known
	acked    int
}

func (h *history) begin() *attempt {
	a := &attempt{id: attemptID(len(h.attempts) + 1)}
	h.attempts = append(h.attempts, a)
	return a
}

func (h *history) newest(record int) uint32 { return uint32(len(h.writers[record])) }

// saw notes a read. Nothing is shown before it is durable (L1), so its writer has committed.
func (h *history) saw(a *attempt, record int, c cell) {
	a.reads = append(a.reads, observation{record, c})
	if c == (cell{}) {
		return
	}
	if c.writer == 0 || int(c.writer) > len(h.attempts) {
		h.failf("record %d holds %+v, which nobody wrote", record, c)
		return
	}
	h.commit(h.attempts[c.writer-1], fmt.Sprintf("attempt %d read its write", a.id))
	if c.version > h.newest(record) || h.writers[record][c.version-1] != h.attempts[c.writer-1] {
		h.failf("record %d holds %+v, which that attempt did not write", record, c)
	}
}

// locked notes the moment at which an attempt holds all its locks.
func (h *history) locked(a *attempt) {
	for _, r := range a.reads {
		a.floors = append(a.floors, h.newest(r.record))
	}
}

func (h *history) commit(a *attempt, evidence string) {
	if a.committed {
		return
	}
	if a.committed = true; a.refuted != "" || len(a.floors) < len(a.reads) {
		h.failf("attempt %d did not commit (%s), yet %s", a.id, a.refuted, evidence)
		return
	}
	for i, r := range a.reads {
		if r.version < a.floors[i] {
			h.failf("attempt %d read version %d of record %d after version %d had committed", a.id, r.version, r.record, a.floors[i])
		}
	}
	for _, w := range a.writes {
		if w.version != h.newest(w.record)+1 {
			h.failf("attempt %d wrote version %d of record %d, which has version %d: an update is lost", a.id, w.version, w.record, h.newest(w.record))
			return
		}
		h.writers[w.record] = append(h.writers[w.record], a)
	}
}

func (h *history) refute(a *attempt, why string) {
	if a.refuted = why; a.committed {
		h.failf("attempt %d was seen to commit, yet: %s", a.id, why)
	}
}

// checkAcyclic looks for committed attempts that no serial order explains, as in write skew.
func (h *history) checkAcyclic() {
	later := map[*attempt][]*attempt{}
	for _, a := range h.attempts {
		for _, r := range a.reads {
			if !a.committed {
				break
			}
			if versions := h.writers[r.record]; r.version > 0 {
				later[versions[r.version-1]] = append(later[versions[r.version-1]], a)
			}
			if versions := h.writers[r.record]; int(r.version) < len(versions) && versions[r.version] != a {
				later[a] = append(later[a], versions[r.version])
			}
		}
	}
	onPath, done := map[*attempt]bool{}, map[*attempt]bool{}
	var visit func(*attempt)
	visit = func(a *attempt) {
		if onPath[a] {
			h.failf("attempt %d is in a cycle of dependencies", a.id)
		} else if !done[a] {
			onPath[a] = true
			for _, next := range later[a] {
				visit(next)
			}
			onPath[a], done[a] = false, true
		}
	}
	for _, a := range h.attempts {
		visit(a)
	}
}
