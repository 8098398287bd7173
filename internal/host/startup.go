package host

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/internal/consensus"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/volume"
)

// entry says which generation a node takes part in, and how.
type entry struct {
	generation volume.Generation
	origin     consensus.Origin
	leader     string // for Join
	applied    uint64 // for Resume: the Raft index that the volume says this directory reached
}

// chooseEntry joins the cluster if there is one, else resumes this node's Raft
// state, else cold-starts. Clocks only decide when to try a cold start; that
// two clusters never serve rests on the volume's generations and fences.
func (h *Host) chooseEntry(ctx context.Context) (entry, error) {
	for live := true; live; live = sleep(ctx, lookInterval) {
		seen, err := h.look(ctx)
		if err != nil {
			return entry{}, err
		}
		if seen.hasLeader() {
			return entry{generation: seen.leader.Generation, origin: consensus.Join, leader: seen.leader.Leader}, h.checkAdmission(ctx, seen.leader)
		}
		slots, err := h.disk.Survey()
		if err != nil {
			return entry{}, err
		}
		if e, ok := h.resumable(seen); ok && !allFree(slots) {
			return e, nil
		}
		if seen.generation == h.config.Abandoned || h.nobodyLeft(seen, slots) || h.scout.mayColdStart() {
			won, err := h.disk.BeginGeneration(seen.generation+1, volume.Nonce(uuid.New()))
			if won || err != nil {
				return entry{generation: seen.generation + 1, origin: consensus.Bootstrap}, err
			}
		}
		h.setWaiting(seen.explain("looking for the volume's cluster"))
	}
	return entry{}, context.Cause(ctx)
}

// mayColdStart gives voters that run, but do not serve, longer to elect a leader.
func (s *scout) mayColdStart() bool { return s.abandoned(1) && !s.votersLive() || s.abandoned(4) }

// look is the scout's. A peer that this node can never talk to stops it from
// starting; later, that is the peer's fault.
func (h *Host) look(ctx context.Context) (sighting, error) {
	seen, err := h.scout.look(ctx)
	if errors.Is(seen.trouble, mesh.ErrIncompatible) && !h.everServed {
		err = refusal{seen.trouble}
	}
	return seen, err
}

// resumable reports whether the directory holds Raft state of the newest
// generation, from no earlier than this node's last pulse.
func (h *Host) resumable(seen sighting) (entry, bool) {
	state, e := h.dir.State(), entry{generation: seen.generation, origin: consensus.Resume}
	if state.RaftID == "" || state.Generation != uint64(seen.generation) {
		return e, false
	}
	for _, pulse := range seen.pulses {
		if pulse.Holder.Dir != volume.Nonce(state.Nonce) {
			continue
		}
		if pulse.Holder.Run > state.Run {
			h.log.Warn("this node's directory is older than its last run, so its Raft state is not used", "dir", h.config.Dir)
			return e, false
		}
		if pulse.Holder.Run == state.Run && pulse.Incarnation.Generation() == seen.generation {
			e.applied = max(e.applied, pulse.RaftIndex)
		}
	}
	return e, true
}

// nobodyLeft reports that the newest generation has had members, and that each
// has left or is provably dead, so there is nobody to wait for.
func (h *Host) nobodyLeft(seen sighting, slots []volume.SlotState) bool {
	ran := false
	for _, s := range slots {
		// This node's own lock is hidden from it, and its past members have indeed ended.
		if !s.Free() && !h.disk.departed(s.Holder) {
			return false
		}
		ran = ran || s.Incarnation.Generation() == seen.generation
	}
	return ran && len(h.config.Join) == 0
}

func allFree(slots []volume.SlotState) bool {
	return !slices.ContainsFunc(slots, func(s volume.SlotState) bool { return !s.Free() })
}
