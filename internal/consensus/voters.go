package consensus

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tarn-db/tarn/internal/mesh"
)

// catchUpTimeout bounds one wait for a future voter to receive the log.
const catchUpTimeout = time.Second

// roster sorts the servers of Raft's configuration, and the members outside it.
type roster struct {
	live, dead []Server // voters
	learners   []Server // live members that are catching up
	strays     []Server // learners that are members no more
	outsiders  []Server
}

func (r *Replica) roster() (all roster) {
	all.outsiders = r.config.Members()
	for _, entry := range r.raft.GetConfiguration().Configuration().Servers {
		server := serverAt(entry.Address)
		at := slices.Index(all.outsiders, server)
		if at >= 0 {
			all.outsiders = slices.Delete(all.outsiders, at, at+1)
		}
		switch voter := entry.Suffrage == raft.Voter; {
		case voter && at >= 0:
			all.live = append(all.live, server)
		case voter:
			all.dead = append(all.dead, server)
		case at >= 0:
			all.learners = append(all.learners, server)
		default:
			all.strays = append(all.strays, server)
		}
	}
	return all
}

// candidates returns the members that could be made voters, the readiest first.
func (all roster) candidates() []Server { return slices.Concat(all.learners, all.outsiders) }

// Voters returns the voters as this replica last heard of them.
func (r *Replica) Voters() (voters []Server) {
	for _, entry := range r.raft.GetConfiguration().Configuration().Servers {
		if entry.Suffrage == raft.Voter {
			voters = append(voters, serverAt(entry.Address))
		}
	}
	return voters
}

// IsVoter reports whether this replica counts itself among the voters.
func (r *Replica) IsVoter() bool { return slices.Contains(r.Voters(), r.self()) }

// tendVoters takes one step towards an odd number of live voters. A dead voter
// stays until it has been replaced, for it may come back with its state.
func (r *Replica) tendVoters(ctx context.Context) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	all := r.roster()
	voters, candidates := len(all.live)+len(all.dead), all.candidates()
	possible := min(r.config.Voters, len(all.live)+len(candidates))
	wanted := max(possible-(1-possible%2), min(possible, voters))
	spare := voters > r.config.Voters || voters == 4
	notSelf := func(s Server) bool { return s != r.self() }

	if len(all.strays) > 0 {
		return r.remove(ctx, all.strays[0])
	}
	if i := slices.IndexFunc(all.dead, notSelf); i >= 0 && spare {
		return r.remove(ctx, all.dead[i])
	}
	switch {
	case len(all.live) < wanted:
		return r.promote(ctx, candidates[0])
	case len(all.live) > r.config.Voters:
		return r.remove(ctx, all.live[slices.IndexFunc(all.live, notSelf)])
	case len(all.learners) > 0:
		return r.remove(ctx, all.learners[0])
	}
	return nil
}

// promote gives a member the vote once it has caught up; before that, it would
// count against the quorum without helping it.
func (r *Replica) promote(ctx context.Context, s Server) error {
	id := raft.ServerID(s.ID)
	if !slices.Contains(r.roster().learners, s) {
		if err := r.await(ctx, func() error { return r.raft.AddNonvoter(id, s.address(), 0, rpcTimeout).Error() }); err != nil {
			return err
		}
	}
	if _, err := r.catchUpCall(s.ID).Ask(ctx, r.config.Mesh, s.Addr, r.raft.CommitIndex()); err != nil {
		return err
	}
	r.config.Logger.Info("adding a voter", "addr", s.Addr)
	return r.await(ctx, func() error { return r.raft.AddVoter(id, s.address(), 0, rpcTimeout).Error() })
}

func (r *Replica) remove(ctx context.Context, s Server) error {
	r.config.Logger.Info("removing a Raft server", "addr", s.Addr)
	return r.await(ctx, func() error { return r.raft.RemoveServer(raft.ServerID(s.ID), 0, rpcTimeout).Error() })
}

// catchUpCall is answered once the replica's log has reached an index.
func (r *Replica) catchUpCall(id string) mesh.Call[uint64, struct{}] {
	return mesh.Call[uint64, struct{}](r.service("catch-up", id))
}

// retireCall asks the leader to remove a server.
func (r *Replica) retireCall() mesh.Call[Server, struct{}] {
	return mesh.Call[Server, struct{}](r.service("retire", "leader"))
}

func (r *Replica) handleCalls() {
	r.catchUpCall(r.config.ID).Handle(r.config.Mesh, func(ctx context.Context, index uint64) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
		defer cancel()
		for r.raft.LastIndex() < index {
			if !sleep(ctx, pause/10) {
				return struct{}{}, fmt.Errorf("at entry %d of %d", r.raft.LastIndex(), index)
			}
		}
		return struct{}{}, nil
	})
	r.retireCall().Handle(r.config.Mesh, func(ctx context.Context, s Server) (struct{}, error) {
		return struct{}{}, r.retire(ctx, s)
	})
}

func (r *Replica) withdrawCalls() {
	r.catchUpCall(r.config.ID).Handle(r.config.Mesh, nil)
	r.retireCall().Handle(r.config.Mesh, nil)
}
