package host

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/consensus"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	lookInterval = 100 * time.Millisecond
	askTimeout   = time.Second
	// askWidth is how many nodes one look asks. Were all to ask all, their
	// connections would keep an overloaded cluster from coming back.
	askWidth = 3
	// A node takes a volume for abandoned once it has seen no sign of a
	// cluster for its patience, which doubles while cold starts depose each other.
	minPatience = 3 * time.Second
	maxPatience = time.Minute
	// While a voter runs, a node that starts waits this many times as long, and one that was a member longer still.
	starterPatience = 2
	memberPatience  = 3
	// blindLimit is the longest gap between looks that still counts as watching.
	blindLimit = askTimeout + time.Second
)

// standing is what a node tells another that seeks the cluster.
type standing struct {
	Name       string
	Generation volume.Generation
	Leads      bool
	Leader     string // as far as it knows
	// Only the leader fills these in.
	Members map[string]string // peer addresses by name
	Voters  []consensus.Server
}

const standingCall mesh.Call[struct{}, standing] = "standing"

// sighting is the result of one look at the volume and the network.
type sighting struct {
	generation volume.Generation
	pulses     []volume.Pulse
	leader     standing // its Leader is empty if none answered
	trouble    error    // why a node that ought to answer did not
}

// scout looks for the volume's cluster. One goroutine uses it at a time.
type scout struct {
	host     *Host
	patience time.Duration

	last   sighting
	looked time.Time
	served time.Time // when it last saw a serving member or a leader
	voted  time.Time // when it last saw a voter's pulse beat
}

// abandoned reports that the volume has shown no serving cluster for the
// patience. While some voter runs, and may yet find a quorum, it waits factor times as long.
func (s *scout) abandoned(factor int) bool {
	wait := s.patience
	if voterRuns := s.looked.Sub(s.voted) <= s.patience; voterRuns {
		wait *= time.Duration(factor)
	}
	return s.looked.Sub(s.served) > wait
}

func (s *scout) look(ctx context.Context) (seen sighting, err error) {
	h := s.host
	if seen.generation, err = h.disk.Generation(); err != nil {
		return seen, err
	}
	if seen.pulses, err = h.disk.Pulses(); err != nil {
		return seen, err
	}
	// A node is expected to answer if the operator named it or its pulse beats.
	others, expected, serving := h.seeds(), slices.Clone(h.config.Join), false
	for slot, pulse := range seen.pulses {
		if pulse.Incarnation.Generation() == seen.generation {
			others = append(others, pulse.Addr)
		}
		if slot < len(s.last.pulses) && pulse != s.last.pulses[slot] {
			expected = append(expected, pulse.Addr)
			serving = serving || pulse.Serving
			if pulse.RaftIndex > 0 {
				s.voted = time.Now()
			}
		}
	}
	seen.leader, seen.trouble = h.findLeader(ctx, expected, others)

	now := time.Now()
	if serving || seen.hasLeader() || seen.generation != s.last.generation || now.Sub(s.looked) > blindLimit {
		// The jitter keeps nodes that began watching together from cold-starting together.
		s.served = now.Add(rand.N(s.patience / 3))
	}
	s.last, s.looked = seen, now
	return seen, nil
}

// hasLeader reports that the newest generation has a leader within reach.
func (s sighting) hasLeader() bool { return s.leader.Leads && s.leader.Generation >= s.generation }

// findLeader asks a few nodes at once, and whomever they name as leader. Only
// the leader's own word counts. The trouble is that of an expected node.
func (h *Host) findLeader(ctx context.Context, expected, others []string) (leader standing, trouble error) {
	if own := h.standing(); own.Leads {
		return own, nil
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	type answer struct {
		standing
		addr string
		err  error
	}
	answers := make(chan answer)
	asked, waiting := map[string]bool{}, 0
	ask := func(addr string) {
		if addr == "" || addr == h.Addr() || asked[addr] {
			return
		}
		asked[addr] = true
		waiting++
		go func() {
			reply, err := standingCall.Ask(ctx, h.mesh, addr, struct{}{})
			answers <- answer{reply, addr, err}
		}()
	}
	if g := h.generation.Load(); g != nil {
		ask(g.leader())
	}
	for _, addrs := range [][]string{expected, others} {
		for _, i := range rand.Perm(len(addrs)) {
			if waiting < askWidth {
				ask(addrs[i])
			}
		}
	}
	for ; waiting > 0; waiting-- {
		switch a := <-answers; {
		case leader.Leads: // the rest are only collected
		case a.err == nil && a.Leads:
			leader, trouble = a.standing, nil
			cancel()
		case a.err == nil:
			ask(a.Leader)
		case slices.Contains(expected, a.addr) && !errors.Is(trouble, mesh.ErrIncompatible):
			trouble = a.err
		}
	}
	return leader, trouble
}

func (s sighting) explain(situation string) string {
	if s.trouble == nil {
		return situation
	}
	return fmt.Sprintf("%s (%v)", situation, s.trouble)
}

func (h *Host) standing() standing {
	s := standing{Name: h.config.Name}
	g := h.generation.Load()
	if g == nil {
		return s
	}
	s.Generation, s.Leader = g.number, g.leader()
	s.Leads = g.replica.Leader() == h.Addr()
	if s.Leads {
		s.Members, s.Voters = map[string]string{}, g.replica.Voters()
		for _, slot := range liveSlots(g.service.View()) {
			s.Members[slot.Name] = slot.Addr
		}
	}
	return s
}
