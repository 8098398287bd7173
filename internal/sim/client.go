package sim

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/txn"
)

// step is one thing that a transaction does to the records from first to last.
type step struct {
	first, last int
	update      bool
	upgrade     bool // it reads first and asks to write afterwards, which invites deadlocks
	deferred    bool // its prefetch asks as a client with a cache does
}

var errRolledBack = errors.New("the transaction changed its mind")

func (r *run) runClient() {
	w := r.w
	for sched.Sleep(r.life, r, w.between(0, w.thinkTime)) && !w.quiet {
		if s := r.serving(); s != nil {
			patience := 2 * lockTimeout
			if w.chance(0.05) {
				patience = w.between(0, 10*time.Millisecond)
			}
			r.transact(s, w.plan(r.node), patience, w.chance(0.03))
		}
	}
}

func (w *world) plan(n *node) []step {
	steps := make([]step, 1+w.rng.IntN(4))
	readOnly := w.chance(0.3)
	deferred := w.chance(0.2)
	for i := range steps {
		record := w.rng.IntN(w.records)
		if share := w.records / len(w.nodes); w.chance(w.locality) {
			record = n.index*share + record%share
		}
		steps[i] = step{first: record, last: record, update: !readOnly && w.chance(0.6), upgrade: w.chance(0.2), deferred: deferred}
		if !steps[i].update && w.chance(0.15) {
			steps[i].last = min(record+w.rng.IntN(8), w.records-1)
		}
	}
	return steps
}

// transact runs one transaction, records it, and reports whether it was acknowledged.
func (r *run) transact(s store, steps []step, patience time.Duration, rollBack bool) bool {
	w, h := r.w, &r.w.history
	ctx, cancel := r.withTimeout(patience)
	defer cancel()
	w.inFlight++
	defer func() { w.inFlight-- }()
	var a *attempt
	err := s.run(ctx, slices.ContainsFunc(steps, func(s step) bool { return s.update }), func(tx records) error {
		if a != nil {
			h.refute(a, "it was retried")
		}
		a = h.begin()
		if steps[0].deferred || w.chance(0.2) {
			if err := tx.prefetch(steps); err != nil {
				return err
			}
		}
		for _, step := range steps {
			if err := r.perform(tx, a, step); err != nil {
				return err
			}
		}
		h.locked(a)
		if rollBack {
			return errRolledBack
		}
		return nil
	})
	switch {
	case err == nil:
		h.commit(a, "it was acknowledged")
		h.acked++
	case a != nil && errors.As(err, &a.unknown): // resolve asks about it later
	case slices.ContainsFunc(expectedErrors, func(target error) bool { return errors.Is(err, target) }):
		if a != nil {
			h.refute(a, err.Error())
		}
	default:
		w.failf("%s: a transaction failed with: %v", r.node.name, err)
	}
	if err != nil {
		w.logf("%s: transaction failed: %v", r.node.name, err)
	}
	return err == nil
}

var expectedErrors = []error{
	errRolledBack, context.Canceled, errs.ErrUnavailable, errs.ErrLockTimeout, errs.ErrTooLarge, errs.ErrPoolTooSmall,
	txn.ErrRefused, errIO, errKilled,
}

func (r *run) perform(tx records, a *attempt, s step) error {
	w := r.w
	if w.chance(0.1) {
		r.sleep(w.latency(0, 2*time.Millisecond))
	}
	if slices.ContainsFunc(a.writes, func(o observation) bool { return s.first <= o.record && o.record <= s.last }) {
		return nil
	}
	cells, err := tx.read(s.first, s.last, s.update && !s.upgrade)
	if err != nil {
		return err
	}
	for i, c := range cells {
		w.history.saw(a, s.first+i, c)
	}
	if !s.update {
		return nil
	}
	next := cell{cells[0].version + 1, a.id}
	a.writes = append(a.writes, observation{s.first, next})
	return tx.write(s.first, next)
}

// resolve asks what became of each commit whose outcome was unknown, and reports whether all are answered.
func (r *run) resolve(m *txn.Manager) bool {
	h := &r.w.history
	for _, a := range h.attempts {
		if a.unknown == nil {
			continue
		}
		ctx, cancel := r.withTimeout(lockTimeout)
		committed, err := m.Outcome(ctx, a.unknown.Commit)
		cancel()
		switch {
		case errors.Is(err, errs.ErrOutcomeUnknown) && len(r.w.logs) > 1: // a cold start remembers only each slot's last log
		case errors.Is(err, errs.ErrOutcomeUnknown):
			r.w.failf("attempt %d: %v", a.id, err)
		case err != nil:
			return false
		case committed:
			h.commit(a, "Outcome says that it did")
		default:
			h.refute(a, "Outcome says that it is lost")
		}
		a.unknown = nil
	}
	return true
}
