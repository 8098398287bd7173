package member

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// steward takes dead members' slots from Dead back to Free, if the directory
// has appointed this member. Apart from one job it works from the view alone,
// so a successor can take over at any step.
type steward struct {
	*seat
	cfg *Config

	job      atomic.Pointer[wire.Recover]
	adopted  atomic.Pointer[[]wire.PageVersion]
	assigned sched.Bell
	toSettle sched.Bell
	toFree   sched.Bell
}

func newSteward(s *seat, cfg *Config) *steward {
	return &steward{seat: s, cfg: cfg, assigned: sched.NewBell(), toSettle: sched.NewBell(), toFree: sched.NewBell()}
}

func (s *steward) assign(job *wire.Recover) {
	s.job.Store(job)
	s.assigned.Ring()
}

func (s *steward) viewChanged() {
	s.toSettle.Ring()
	s.toFree.Ring()
}

// repeat calls step, while the member serves, whenever the bell rings or Retry has passed.
func (s *steward) repeat(ctx context.Context, bell sched.Bell, step func(*wire.View) error) error {
	for {
		if err := s.cfg.Runtime.Wait(ctx, bell, s.cfg.Timing.Retry); err != nil && !errors.Is(err, sched.ErrTimeout) {
			return err
		}
		// Without a first lease, the member's fence check would prove nothing.
		if err := s.link.AwaitLease(ctx, s.cfg.Timing.Retry); errors.Is(err, errs.ErrUnavailable) && ctx.Err() == nil {
			continue
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		err := step(s.link.View())
		if err == nil {
			continue
		}
		if !errors.Is(err, wal.ErrDamaged) {
			return err
		}
		// Another steward would fare no better, and to skip the damage would lose commits.
		s.cfg.Logger.Error("recovery is stuck and its pages stay blocked; if this lasts, restore a backup", "error", err)
		if !sched.Sleep(ctx, s.cfg.Runtime, s.cfg.Timing.Silence) {
			return context.Cause(ctx)
		}
	}
}

// recoverDead takes slots from Dead to Sealed.
func (s *steward) recoverDead(ctx context.Context) error {
	return s.repeat(ctx, s.assigned, func(*wire.View) error {
		job := s.job.Swap(nil)
		if job == nil {
			return nil
		}
		for slot := range job.Slots {
			job.Slots[slot].Drained = job.Slots[slot].Drained || s.reportIfDead(job.Slots[slot])
		}
		began := s.cfg.Runtime.Now()
		result, redos, err := recovery.Recover(s.slot, job)
		if err != nil {
			s.job.CompareAndSwap(nil, job)
			return fmt.Errorf("recovering: %w", err)
		}
		s.cache.Inherit(redos)
		adopted := result.Adopted
		if earlier := s.adopted.Load(); earlier != nil {
			adopted = slices.Concat(*earlier, adopted)
		}
		s.adopted.Store(&adopted)
		s.link.Send(result)
		if len(result.Adopted) > 0 {
			s.cfg.Stats.Add(stats.Recoveries, 1)
			s.cfg.Logger.Info("recovered", "slots", len(result.Ends), "pages", len(result.Adopted),
				"exiled", len(result.Exiles), "took", s.cfg.Runtime.Now()-began)
		}
		return nil
	})
}

// reportIfDead tells the leader of an expelled member that has provably drained.
func (s *steward) reportIfDead(slot wire.Slot) bool {
	dead := slot.State > wire.Live && !slot.Drained &&
		(s.cfg.Self.Holder.Succeeds(slot.Holder) || s.cfg.Dead != nil && s.cfg.Dead(slot.Holder))
	if dead {
		s.link.Send(&wire.Drained{Incarnation: slot.Incarnation})
	}
	return dead
}

// settleSealed takes slots from Sealed to Quarantined, or to Free once they have drained.
func (s *steward) settleSealed(ctx context.Context) error {
	return s.repeat(ctx, s.toSettle, func(view *wire.View) error {
		for index, slot := range view.Slots {
			// Its double-write area is what tells a torn home from a rotten one, so the slot outlasts its exiles.
			free := slot.Drained && !view.Exiling.Has(index)
			if view.Steward == s.slot.Incarnation && (slot.State == wire.Sealed || slot.State == wire.Quarantined && free) {
				if err := s.settle(ctx, index, slot, free); err != nil {
					return fmt.Errorf("settling slot %d: %w", index, err)
				}
			}
		}
		return nil
	})
}

func (s *steward) settle(ctx context.Context, index int, slot wire.Slot, free bool) error {
	states, err := s.slot.Volume.Survey()
	if err != nil {
		return err
	}
	state := states[index]
	if state.Incarnation == slot.Incarnation && !state.Free() {
		debts, err := recovery.Debts(s.slot.Volume, state)
		if err != nil {
			return err
		}
		if err := s.cache.Clean(ctx, s.withAdopted(debts)); err != nil {
			return err
		}
		// The volume learns first, so that a cold start never knows less than Raft did.
		state.Settled, state.Drained = true, free
		if err := s.slot.WriteSeals(state.Seal); err != nil {
			return err
		}
	}
	if state.Incarnation == slot.Incarnation {
		s.link.Send(&wire.Settled{Incarnation: slot.Incarnation, Drained: state.Drained})
	}
	return nil
}

// withAdopted adds the adopted pages, whose redo would otherwise stay in memory until they are used.
func (s *steward) withAdopted(debts wal.Debts) wal.Debts {
	if adopted := s.adopted.Swap(nil); adopted != nil {
		for _, p := range *adopted {
			debts[p.Page] = max(debts[p.Page], p.LSN)
		}
	}
	return debts
}

// endQuarantines looks for proofs of death, and sends exiles home (F5).
func (s *steward) endQuarantines(ctx context.Context) error {
	return s.repeat(ctx, s.toFree, func(view *wire.View) error {
		for _, slot := range view.Slots {
			s.reportIfDead(slot)
		}
		for _, id := range view.Homeward {
			s.cache.SendHome(id)
		}
		return nil
	})
}
