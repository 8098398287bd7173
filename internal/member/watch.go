package member

import (
	"context"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// refreshBeats is the number of pulses between looks for growth of the volume.
const refreshBeats = 5

// sendHeartbeats touches no disk, so a slow volume gets nobody expelled for silence.
func (m *Member) sendHeartbeats(s *seat) {
	for {
		if err := m.rt.Wait(m.life, s.beat, m.cfg.Timing.Heartbeat); err != nil && !errors.Is(err, sched.ErrTimeout) {
			return
		}
		now := m.rt.Now()
		_, _, seen := s.link.Position()
		s.link.Send(&wire.Heartbeat{
			Addr: m.cfg.Self.Addr, Asked: now, Seen: seen, Durable: s.log.End(),
			Stalled: m.gate.stalled(now), Clock: s.link.Clock(), Urgent: !s.link.Serving(),
		})
	}
}

// watchVolume claims the slot, and then keeps checking that it is still this member's.
func (m *Member) watchVolume(ctx context.Context, s *seat) error {
	if err := m.claim(s); err != nil {
		return fmt.Errorf("claiming slot %d: %w", s.slot.Index, err)
	}
	pulse := volume.Pulse{Incarnation: s.slot.Incarnation, Holder: m.cfg.Self.Holder, Addr: m.cfg.Self.Addr}
	for ; ; pulse.Beat++ {
		began := m.rt.Now()
		if err := s.slot.CheckGeneration(); err != nil {
			return err
		}
		if err := s.slot.CheckFence(); err != nil {
			return err
		}
		s.link.Checked(began)
		if pulse.Beat == 0 { // the first lease now waits only for the leader
			s.beat.Ring()
		}
		pulse.Serving = s.link.Serving()
		if m.cfg.RaftIndex != nil {
			pulse.RaftIndex = m.cfg.RaftIndex()
		}
		if err := m.volume.WritePulse(s.slot.Index, pulse); err != nil {
			return fmt.Errorf("writing to the volume: %w", err)
		}
		if pulse.Beat%refreshBeats == 0 {
			// A host that has not seen the device grow goes on with the pages that it has.
			_ = m.volume.Refresh()
		}
		if !sched.Sleep(ctx, m.rt, m.cfg.Timing.Heartbeat) {
			return context.Cause(ctx)
		}
	}
}

func (m *Member) claim(s *seat) error {
	if err := s.slot.Claim(); err != nil {
		return err
	}
	if g, slot := m.volume.Geometry, s.slot.Index; m.cfg.Prepare != nil {
		if err := m.gate.pass(func() error {
			return m.cfg.Prepare(g.BatchOffset(slot), g.BatchOffset(slot+1)-g.BatchOffset(slot))
		}); err != nil {
			return err
		}
	}
	s.link.Claimed(m.rt.Now())
	return nil
}
