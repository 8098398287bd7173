package host

import (
	"context"
	"errors"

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

// chooseEntry resumes this node's vote if it has one, else joins the cluster if
// there is one, else cold-starts. Clocks only decide when to try a cold start;
// that two clusters never serve rests on the volume's generations and fences.
func (h *Host) chooseEntry(ctx context.Context) (entry, error) {
	for live := true; live; live = sleep(ctx, lookInterval) {
		seen, err := h.look(ctx)
		if err != nil {
			return entry{}, err
		}
		slots, err := h.disk.Survey()
		if err != nil {
			return entry{}, err
		}
		if err := h.checkNoClone(ctx, slots); err != nil {
			return entry{}, err
		}
		// Even under a leader, which may be about to need this vote.
		if applied, ok := h.resumable(seen, slots); ok {
			return entry{generation: seen.generation, origin: consensus.Resume, applied: applied}, nil
		}
		if seen.hasLeader() {
			return entry{generation: seen.leader.Generation, origin: consensus.Join, leader: seen.leader.Leader}, h.checkAdmission(ctx, seen.leader)
		}
		if seen.generation == h.config.Abandoned || h.nobodyLeft(seen, slots) || h.scout.abandoned(starterPatience) {
			won, err := h.disk.BeginGeneration(seen.generation+1, volume.Nonce(uuid.New()))
			if won || err != nil {
				return entry{generation: seen.generation + 1, origin: consensus.Bootstrap}, err
			}
		}
		h.setWaiting(seen.explain("looking for the volume's cluster"))
	}
	return entry{}, context.Cause(ctx)
}

// look is the scout's. A peer that this node can never talk to stops it from
// starting; later, that is the peer's fault.
func (h *Host) look(ctx context.Context) (sighting, error) {
	seen, err := h.scout.look(ctx)
	if errors.Is(seen.trouble, mesh.ErrIncompatible) && !h.everServed {
		err = refusal{seen.trouble}
	}
	return seen, err
}

// resumable takes only the volume's word that the directory holds a voter's
// latest Raft state: the directory's last run still has its slot, and that
// slot's pulse names an index, which the state must then reach. State that was
// rolled back could elect a second leader; doing without it is always safe.
func (h *Host) resumable(seen sighting, slots []volume.SlotState) (applied uint64, ok bool) {
	state := h.dir.State()
	if state.RaftID == "" || state.Generation != uint64(seen.generation) {
		return 0, false
	}
	for slot, pulse := range seen.pulses {
		switch {
		case pulse.Holder.Dir != volume.Nonce(state.Nonce):
		case pulse.Holder.Run > state.Run:
			h.log.Warn("this node's directory is older than its last run, so its Raft state is not used", "dir", h.config.Dir)
			return 0, false
		case pulse.Holder.Run == state.Run && pulse.Incarnation == slots[slot].Incarnation && !slots[slot].Free():
			applied = pulse.RaftIndex
		}
	}
	return applied, applied > 0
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
