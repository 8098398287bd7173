package host

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	// Nodes that start together overwrite each other's probes, so only a long
	// run of failures proves anything.
	probeTries   = 16
	probeBackoff = 15 * time.Millisecond
	// pulseWatch is how long a pulse must stand still for its node to count as stopped.
	pulseWatch = time.Second
)

// refusal is a reason why this node, as configured, must not join.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func isRefusal(err error) bool { return errors.As(err, new(refusal)) }

// probe asks a peer to look for one nonce on the volume and to overwrite it with another.
type probe struct{ Written, Wanted volume.Nonce }

const probeCall mesh.Call[probe, bool] = "probe"

// checkAdmission makes sure that this node may join the leader's cluster.
func (h *Host) checkAdmission(ctx context.Context, leader standing) error {
	if leader.Leader == h.Addr() {
		return nil
	}
	name := h.config.Name
	if addr, taken := leader.Members[name]; taken && addr != h.Addr() && h.answers(ctx, addr, name) {
		return refusal{fmt.Errorf("a node named %q is already running at %s: stop it, or give this one another --name", name, addr)}
	}
	for try := range probeTries {
		if same, err := h.sharesDiskWith(ctx, leader.Leader); same || err != nil {
			return err
		}
		sleep(ctx, rand.N(time.Duration(try+1)*probeBackoff))
	}
	return refusal{fmt.Errorf("this node and the one at %s do not see each other's writes to volume %s: "+
		"one of them has a copy of it, or reaches it through a cache; attach the same device to both, uncached", leader.Leader, h.disk.UUID)}
}

// checkNoClone refuses a directory that was copied block by block, lock and
// all, while the original runs: each would take the other for its dead
// predecessor (F5).
func (h *Host) checkNoClone(ctx context.Context, slots []volume.SlotState) error {
	elsewhere := func(holder volume.Holder) bool {
		return holder.Dir == volume.Nonce(h.dir.State().Nonce) && holder.Host != h.disk.host
	}
	if h.everServed || !slices.ContainsFunc(slots, func(s volume.SlotState) bool { return !s.Free() && elsewhere(s.Holder) }) {
		return nil
	}
	pulse, beats, err := awaitBeat(ctx, h.disk.Volume, func(p volume.Pulse) bool { return elsewhere(p.Holder) })
	if beats {
		return refusal{fmt.Errorf("%s is a clone of the directory of the node at %q: delete it, and this node joins as new", h.config.Dir, pulse.Addr)}
	}
	return err
}

// awaitBeat watches for pulseWatch, and returns the first of the chosen pulses to change.
func awaitBeat(ctx context.Context, v *volume.Volume, chosen func(volume.Pulse) bool) (_ volume.Pulse, beats bool, _ error) {
	before, err := v.Pulses()
	if err != nil {
		return volume.Pulse{}, false, err
	}
	for range pulseWatch / lookInterval {
		if !sleep(ctx, lookInterval) {
			return volume.Pulse{}, false, context.Cause(ctx)
		}
		after, err := v.Pulses()
		if err != nil {
			return volume.Pulse{}, false, err
		}
		for slot, pulse := range after {
			if pulse != before[slot] && chosen(pulse) {
				return pulse, true, nil
			}
		}
	}
	return volume.Pulse{}, false, nil
}

// answers reports whether a node of that name runs at addr.
func (h *Host) answers(ctx context.Context, addr, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	found, err := standingCall.Ask(ctx, h.mesh, addr, struct{}{})
	return err == nil && found.Name == name
}

// sharesDiskWith passes nonces back and forth through one sector. It does so
// twice, because a cache shows only once it holds that sector.
func (h *Host) sharesDiskWith(ctx context.Context, addr string) (same bool, err error) {
	sector := byte(rand.Uint32())
	for range 2 {
		p := probe{volume.Nonce(uuid.New()), volume.Nonce(uuid.New())}
		p.Written[0], p.Wanted[0] = sector, sector
		if err := h.disk.WriteProbe(p.Written); err != nil {
			return false, err
		}
		if same, err = probeCall.Ask(ctx, h.mesh, addr, p); !same || err != nil {
			return false, err
		}
		if same, err = h.disk.HasProbe(p.Wanted); !same || err != nil {
			return false, err
		}
	}
	return true, nil
}

func (h *Host) answerProbe(_ context.Context, p probe) (bool, error) {
	if seen, err := h.disk.HasProbe(p.Written); !seen || err != nil {
		return false, err
	}
	return true, h.disk.WriteProbe(p.Wanted)
}
