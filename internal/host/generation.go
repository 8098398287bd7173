package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/tarn-db/tarn/glm"
	"github.com/tarn-db/tarn/internal/consensus"
	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

var (
	errOrphaned = errors.New("the cluster has stopped serving, and this node has no vote in it")
	errReplaced = errors.New("this node's vote has gone to another")
)

// generation is a node's part in one Raft cluster.
type generation struct {
	host    *Host
	number  volume.Generation
	raftID  string
	replica *consensus.Replica
	service *glm.Service

	admitted bool                   // this node is known to share its disk with a leader
	served   bool                   // one of this node's members has served in it
	found    atomic.Pointer[string] // the leader that the scout last found
	lastView atomic.Pointer[wire.View]
}

// takePart runs members, one after another, for as long as the generation lasts.
func (h *Host) takePart(ctx context.Context, e entry) error {
	g, err := h.enter(e)
	if err == nil {
		h.generation.Store(g)
		err = g.runMembers(ctx)
		h.generation.Store(nil)
		g.replica.Close()
	}
	if errors.Is(err, volume.ErrDeposed) && !g.served {
		h.scout.patience = min(2*h.scout.patience, maxPatience)
	}
	if ctx.Err() != nil || h.draining.Load() || isRefusal(err) {
		return err // the Raft state is sound, and the next start may need it
	}
	return errors.Join(err, h.dir.WipeRaft())
}

var entryNews = map[consensus.Origin]string{
	consensus.Join:      "joining the cluster",
	consensus.Bootstrap: "cold-starting the cluster from the volume",
	consensus.Resume:    "resuming the Raft state",
}

func (h *Host) enter(e entry) (*generation, error) {
	if e.origin != consensus.Resume {
		if err := h.dir.ResetRaft(uint64(e.generation)); err != nil {
			return nil, err
		}
	}
	h.log.Info(entryNews[e.origin], "generation", e.generation)

	// The name in the Raft ID lets status tell of a voter that is no member any more.
	g := &generation{host: h, number: e.generation, raftID: h.dir.State().RaftID + "/" + h.config.Name}
	g.admitted = e.origin != consensus.Resume
	g.found.Store(&e.leader)
	g.replica = consensus.New(consensus.Config{
		Mesh: h.mesh, Dir: h.dir.RaftPath(), ID: g.raftID, Generation: uint64(e.generation),
		Origin: e.origin, Applied: e.applied, Voters: h.config.Voters, Members: g.servers, Logger: h.log,
	})
	g.service = glm.New(glm.Config{
		Runtime: sched.System{}, Transport: h.mesh, Log: g.replica, Addr: h.Addr(), Generation: e.generation,
		Timing: h.config.Timing, Suspected: h.gossip.Suspected, Genesis: h.genesis, Logger: h.log, Stats: &h.stats,
	})
	h.mesh.Receive(mesh.Protocol, g.deliver)
	return g, g.replica.Start(g.service)
}

func (h *Host) genesis() (wire.Genesis, error) {
	return member.Genesis(h.disk.Volume, h.config.settings)
}

func (g *generation) deliver(_ string, payload []byte) {
	if wire.ForGLM(payload) {
		g.service.Deliver(payload)
	} else if in := g.host.incumbent.Load(); in != nil {
		in.Deliver(payload)
	}
}

func (g *generation) runMembers(ctx context.Context) error {
	h := g.host
	var retry backoff
	for {
		if err := g.awaitLeader(ctx); err != nil {
			return err
		}
		in, err := g.startMember()
		if err != nil {
			return err
		}
		err = g.attend(ctx, in)
		g.dismiss(in)
		if h.draining.Load() {
			<-ctx.Done() // Close still needs the replica
		}
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, context.Cause(ctx))
		}
		h.rejoins.Add(1)
		h.log.Warn("dropping this node's state to join again", "cause", in.Err())
		retry.wait(ctx)
	}
}

// awaitLeader returns once there is a leader that shares this node's disk.
func (g *generation) awaitLeader(ctx context.Context) error {
	h := g.host
	for pause := lookInterval / 50; ; pause = min(2*pause, lookInterval) {
		seen, err := g.lookRound(ctx)
		if err != nil {
			return err
		}
		if seen.hasLeader() {
			if g.replica.IsVoter() && g.replica.Leader() == "" && !slices.Contains(seen.leader.Voters, g.self()) {
				return errReplaced
			}
			if !g.admitted {
				seen.trouble = h.checkAdmission(ctx, seen.leader)
			}
			g.admitted = seen.trouble == nil
			if g.admitted || isRefusal(seen.trouble) {
				return seen.trouble
			}
		}
		if pause == lookInterval {
			h.setWaiting(seen.explain(g.whyNoLeader()))
		}
		if !sleep(ctx, pause) {
			return context.Cause(ctx)
		}
	}
}

func (g *generation) whyNoLeader() string {
	if !g.replica.IsVoter() {
		return "no leader is within reach"
	}
	var names []string
	for _, voter := range g.replica.Voters() {
		names = append(names, voterName(voter))
	}
	return fmt.Sprintf("no quorum: %d of the voters %s must be running and connected; if the others are gone for good, "+
		"stop this node, delete its --dir and start it again", len(names)/2+1, strings.Join(names, ", "))
}

// lookRound is for while the node does not serve. An error means that the
// generation is over for this node. A disk that fails now says nothing of that.
func (g *generation) lookRound(ctx context.Context) (sighting, error) {
	h := g.host
	seen, err := h.scout.look(ctx)
	switch {
	case g.replica.Err() != nil:
		return seen, g.replica.Err()
	case err != nil:
		return sighting{trouble: err}, nil
	case seen.generation > g.number:
		return seen, volume.ErrDeposed
	case seen.hasLeader():
		g.found.Store(&seen.leader.Leader)
	case h.scout.abandoned(memberPatience) && !g.replica.IsVoter():
		return seen, errOrphaned
	}
	return seen, nil
}

// view prefers the member's, which every node has, to the replica's, which only voters have.
func (g *generation) view() wire.View {
	if in := g.host.incumbent.Load(); in != nil {
		if view := in.View(); len(view.Slots) > 0 {
			return view
		}
	}
	if last := g.lastView.Load(); last != nil && !g.replica.IsVoter() {
		return *last
	}
	return g.service.View()
}

// leader returns the best guess at the leader's address.
func (g *generation) leader() string {
	if addr := g.replica.Leader(); addr != "" {
		return addr
	}
	if found := g.found.Load(); *found != "" && g.host.Member() == nil {
		return *found
	}
	return g.view().Leader
}

// votedIndex is for the pulse, where zero tells other nodes that this one has no vote.
func (g *generation) votedIndex() uint64 {
	if !g.replica.IsVoter() {
		return 0
	}
	return g.replica.Applied()
}

func (g *generation) self() consensus.Server {
	return consensus.Server{ID: g.raftID, Addr: g.host.Addr()}
}

func (g *generation) servers() (servers []consensus.Server) {
	for _, slot := range liveSlots(g.service.View()) {
		servers = append(servers, consensus.Server{ID: parseCard(slot.Meta).RaftID, Addr: slot.Addr})
	}
	return servers
}

func voterName(s consensus.Server) string {
	_, name, _ := strings.Cut(s.ID, "/")
	return name
}
