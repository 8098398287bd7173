package consensus

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/hashicorp/raft"
)

// Retire takes this replica out of Raft, handing on the leadership if it has
// it, so that its state may be wiped. Its member must have left. leader
// returns the leader's address, for a replica that does not know it.
func (r *Replica) Retire(ctx context.Context, leader func() string) error {
	for {
		var err error
		switch addr := r.Leader(); {
		case r.raft.State() == raft.Leader:
			if err = r.handOn(ctx); errors.Is(err, errLast) {
				return nil
			}
		default:
			if addr == "" {
				addr = leader()
			}
			if err = r.Dismiss(ctx, addr, r.self()); err == nil {
				return nil
			}
		}
		if !sleep(ctx, pause) {
			return errors.Join(context.Cause(ctx), err)
		}
	}
}

// Dismiss asks the leader to take s out of Raft.
func (r *Replica) Dismiss(ctx context.Context, leader string, s Server) error {
	_, err := r.retireCall().Ask(ctx, r.config.Mesh, leader, s)
	return err
}

var errLast = errors.New("no member is left to lead")

func (r *Replica) handOn(ctx context.Context) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	all := r.roster()
	heirs := slices.DeleteFunc(all.live, func(s Server) bool { return s == r.self() })
	if len(heirs) == 0 {
		if heirs = all.candidates(); len(heirs) == 0 {
			return errLast
		}
		if err := r.promote(ctx, heirs[0]); err != nil {
			return err
		}
	}
	heir := heirs[rand.N(len(heirs))] // one that has just died must not be chosen every time
	return r.await(ctx, func() error { return r.raft.LeadershipTransferToServer(raft.ServerID(heir.ID), heir.address()).Error() })
}

// retire removes s on the leader. If the rest could not form a quorum without
// it, dead voters go first.
func (r *Replica) retire(ctx context.Context, s Server) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	if r.raft.State() != raft.Leader {
		return raft.ErrNotLeader
	}
	all := r.roster()
	if !slices.Contains(slices.Concat(all.live, all.dead, all.learners, all.strays), s) {
		return nil
	}
	staying := func(list []Server) []Server {
		return slices.DeleteFunc(list, func(other Server) bool { return other == s || other == r.self() })
	}
	for live, dead := 1+len(staying(all.live)), staying(all.dead); len(dead) >= live; dead = dead[1:] {
		if err := r.remove(ctx, dead[0]); err != nil {
			return err
		}
	}
	return r.remove(ctx, s)
}
