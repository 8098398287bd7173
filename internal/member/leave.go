package member

import (
	"context"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
)

var errLeaving = errors.New("this node is leaving")

// Leave writes everything back, hands on its hot pages, frees the slot and tells the
// leader. Whether or not that succeeds, the member has stopped when it returns; what is left
// undone is recovered as after a crash.
func (m *Member) Leave(ctx context.Context) error {
	defer m.Stop()
	s := m.seat.Load()
	if s == nil || m.Err() != nil {
		return m.Err()
	}
	work, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	m.rt.Go(func() {
		if m.rt.Wait(work, m.Done(), sched.Forever) == nil {
			cancel(m.Err())
		}
	})
	if err := m.release(work, s); err != nil {
		return fmt.Errorf("leaving the cluster: %w", err)
	}
	// The volume needs nothing more. Telling the leader only spares the others a wait.
	for began := m.rt.Now(); m.rt.Now()-began < m.cfg.Timing.Lease; {
		m.ConfirmDead(s.slot.Incarnation)
		if !sched.Sleep(work, m.rt, m.cfg.Timing.Retry) {
			break
		}
	}
	return nil
}

func (m *Member) release(ctx context.Context, s *seat) error {
	if err := s.link.AwaitLease(ctx, m.cfg.Timing.Silence); err != nil {
		return err
	}
	if err := s.cache.Drain(ctx); err != nil {
		return err
	}
	if err := s.log.ForceAll(ctx); err != nil {
		return err
	}
	if err := s.takeCheckpoint(ctx); err != nil {
		return err
	}
	if err := s.writers.Stop(ctx, errLeaving); err != nil {
		return err
	}
	s.released.Store(true)
	s.link.End(fmt.Errorf("%w: %w", errs.ErrUnavailable, errLeaving))
	// Peers find a running cluster by its pulses, so the last one says that this member is gone.
	if err := m.volume.WritePulse(s.slot.Index, volume.Pulse{Incarnation: s.slot.Incarnation, Holder: m.cfg.Self.Holder}); err != nil {
		return err
	}
	if err := s.slot.Release(); err != nil {
		return err
	}
	m.gate.close()
	return m.rt.Wait(ctx, m.gate.drained, sched.Forever)
}
