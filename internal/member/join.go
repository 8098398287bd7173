package member

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/coherency"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/link"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/txn"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// join asks for a slot, and goes on asking whenever the member does not serve:
// it may have been expelled by a leader that it has never heard of.
func (m *Member) join() {
	request := &wire.Envelope{Generation: m.cfg.Generation, Message: &wire.Join{Identity: m.cfg.Self}}
	for turn, pause := 0, m.cfg.Timing.Tick/4; ; turn, pause = turn+1, min(2*pause, m.cfg.Timing.Retry) {
		if s := m.seat.Load(); s == nil || !s.link.Serving() && !s.released.Load() {
			seeds := m.cfg.Seeds()
			for i, addr := range seeds {
				// Members take turns, or a large cluster that stumbles would flood itself.
				if s == nil || i == turn%len(seeds) {
					request.Send(m.cfg.Transport, addr)
				}
			}
		}
		if !sched.Sleep(m.life, m.rt, pause) {
			return
		}
	}
}

func (m *Member) slotIn(view *wire.View) int {
	return slices.IndexFunc(view.Slots, func(s wire.Slot) bool { return s.State != wire.Free && s.Holder == m.cfg.Self.Holder })
}

// welcomed takes the seat that a view shows to be this member's.
func (m *Member) welcomed(reign wire.Reign, view *wire.View) error {
	cfg := m.cfg
	index := m.slotIn(view)
	if index < 0 || index >= m.volume.Geometry.Slots {
		return nil
	}
	if view.Slots[index].State != wire.Live {
		return ErrExpelled
	}
	incarnation := view.Slots[index].Incarnation
	s := &seat{beat: sched.NewBell(), writers: sched.NewGroup(m.life, m.rt), checkpoint: sched.NewSemaphore(m.rt, 1)}
	s.link = link.New(link.Config{
		Runtime: m.rt, Transport: cfg.Transport, Timing: cfg.Timing, Stats: cfg.Stats, Slot: index, Incarnation: incarnation,
	}, view)
	s.slot = m.volume.Slot(m.rt, index, incarnation, cfg.Self.Holder)
	s.log = wal.New(m.rt, s.slot, cfg.Stats)
	s.cache = coherency.New(coherency.Config{
		Link: s.link, Slot: s.slot, Log: s.log, Pool: m.pool, Local: cfg.Local, WaitLimit: cfg.LockTimeout,
		Rebuild: func(id page.ID) (*wal.Redo, error) { return recovery.Rebuild(m.volume, id) },
	})
	s.txns = txn.NewManager(s.link, m.volume, s.log, s.cache, cfg.LockTimeout)
	s.steward = newSteward(s, &m.cfg)
	s.cache.Report(reign, view.Leader)
	m.seat.Store(s)
	cfg.Logger.Info("joined the cluster", "slot", index, "incarnation", incarnation, "leader", view.Leader)

	m.rt.Go(func() { m.sendHeartbeats(s) })
	for _, task := range []func(context.Context) error{
		func(ctx context.Context) error { return m.watchVolume(ctx, s) },
		s.log.Run, s.cache.RunWriter, s.takeCheckpoints, s.steward.recoverDead, s.steward.settleSealed, s.steward.endQuarantines,
	} {
		s.writers.Go(func(ctx context.Context) {
			if err := task(ctx); !errors.Is(err, errLeaving) {
				m.fail(err)
			}
		})
	}
	return nil
}

// Ready waits until the member serves. While free slots are scarce it also
// gives its predecessors' slots some time to come free, so that a node that
// crashes soon after each start does not use them all up.
func (m *Member) Ready(ctx context.Context) error {
	patience := m.rt.Now() + m.cfg.Timing.Silence
	for {
		m.inbox.Lock()
		changed := m.changed.Next()
		m.inbox.Unlock()
		if err := m.Err(); err != nil {
			return fmt.Errorf("%w: %w", errs.ErrUnavailable, err)
		}
		if s := m.seat.Load(); s != nil && s.link.Serving() && (m.rt.Now() > patience || !m.hogsSlots(s.link.View())) {
			return nil
		}
		if err := m.rt.Wait(ctx, changed, m.cfg.Timing.Tick); err != nil && !errors.Is(err, sched.ErrTimeout) {
			return fmt.Errorf("%w: %s (%w)", errs.ErrUnavailable, m.Why(), err)
		}
	}
}

// hogsSlots reports whether this node's earlier members hold slots while fewer than half are free.
func (m *Member) hogsSlots(view *wire.View) bool {
	free, own := 0, 0
	for _, s := range view.Slots {
		if s.State == wire.Free {
			free++
		} else if m.cfg.Self.Holder.Succeeds(s.Holder) {
			own++
		}
	}
	return own > 0 && 2*free < len(view.Slots)
}
