package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/wire"
)

// The calls by which the node that an operator reached passes a command on.
const (
	drainCall   mesh.Call[admin.DrainRequest, admin.None]  = "drain"
	tuneCall    mesh.Call[admin.TuneRequest, admin.Tuning] = "tune"
	dismissCall mesh.Call[admin.RemoveRequest, bool]       = "dismiss"
)

func (h *Host) handleCalls() {
	standingCall.Handle(h.mesh, func(context.Context, struct{}) (standing, error) { return h.standing(), nil })
	probeCall.Handle(h.mesh, h.answerProbe)
	accountCall.Handle(h.mesh, h.account)
	locksCall.Handle(h.mesh, h.ownLocks)
	drainCall.Handle(h.mesh, h.drainSelf)
	tuneCall.Handle(h.mesh, h.tuneSelf)
	dismissCall.Handle(h.mesh, h.dismissVoter)
	sizeCall.Handle(h.mesh, h.refreshSize)
}

// Drain implements admin.Operator.
func (h *Host) Drain(ctx context.Context, request admin.DrainRequest) (admin.None, error) {
	if request.Name == h.config.Name {
		return h.drainSelf(ctx, request)
	}
	addr, err := h.addrOf(request.Name)
	if err != nil {
		return admin.None{}, err
	}
	return drainCall.Ask(ctx, h.mesh, addr, request)
}

// addrOf returns the peer address of the member with a name.
func (h *Host) addrOf(name string) (string, error) {
	var names []string
	for _, slot := range liveSlots(h.view()) {
		if slot.Name == name {
			return slot.Addr, nil
		}
		names = append(names, slot.Name)
	}
	return "", fmt.Errorf("no member is named %q; the members are %s", name, strings.Join(names, ", "))
}

func (h *Host) drainSelf(ctx context.Context, request admin.DrainRequest) (admin.None, error) {
	if request.Name != h.config.Name {
		return admin.None{}, fmt.Errorf("the node at %s is now %q", h.Addr(), h.config.Name)
	}
	if err := h.checkDispensable(ctx); err != nil && !request.Force {
		return admin.None{}, fmt.Errorf("refusing to drain %s: %w; start another node first, or pass --force", request.Name, err)
	}
	h.log.Info("draining, as an operator asked")
	go h.Close() // whoever waits on Done gets the error from Close
	return admin.None{}, nil
}

// checkDispensable asks the others, as a voter that has just died is still a member.
func (h *Host) checkDispensable(ctx context.Context) error {
	status := h.Overview(ctx)
	others, up, down, votes := 0, 0, status.DownVoters, false
	for _, n := range status.Nodes {
		switch {
		case n.Name == h.config.Name:
			votes = n.Voter
		case n.State == admin.Serving:
			others++
			if n.Voter {
				up++
			}
		case n.Voter:
			down = append(down, n.Name)
		}
	}
	switch {
	case others == 0:
		return errors.New("no other node serves")
	case votes && len(down) > 0 && up <= len(down):
		return fmt.Errorf("the quorum needs it while %s is down", strings.Join(down, " and "))
	}
	return nil
}

// Remove implements admin.Operator. It frees no page: that is for recovery alone.
func (h *Host) Remove(ctx context.Context, request admin.RemoveRequest) (none admin.None, err error) {
	m := h.Member()
	if why := h.Why(); m == nil || why != "" {
		return none, fmt.Errorf("%w: %s does not serve: %s", errs.ErrUnavailable, h.config.Name, why)
	}
	named := func(s wire.Slot) bool {
		return s.State != wire.Free && s.Name == request.Name
	}
	departed := func() []wire.Slot {
		return slices.DeleteFunc(slices.Clone(m.View().Slots), func(s wire.Slot) bool { return !named(s) || s.State == wire.Live })
	}
	slots := departed()
	switch {
	case len(slots) == 0 && slices.ContainsFunc(m.View().Slots, named):
		return none, fmt.Errorf("%s is still a member: `tarn drain` takes out a running node, and a dead one is expelled within seconds", request.Name)
	case !slices.ContainsFunc(liveSlots(m.View()), named) && slices.ContainsFunc(slots, func(s wire.Slot) bool { return h.answers(ctx, s.Addr, s.Name) }):
		return none, fmt.Errorf("%s still answers, so it is not dead; its disk may hang: end its process first", request.Name)
	case !request.ConfirmDead:
		return none, fmt.Errorf("if %s is only paused, removing it can damage data: pass --confirm-dead once its process has ended or its host is off", request.Name)
	}
	for _, slot := range slots {
		h.log.Warn("an operator says that a node is dead", "name", slot.Name, "incarnation", slot.Incarnation)
	}
	for left := slots; len(left) > 0; left = slices.DeleteFunc(departed(), func(s wire.Slot) bool {
		return !slices.ContainsFunc(slots, func(confirmed wire.Slot) bool { return confirmed.Incarnation == s.Incarnation })
	}) {
		for _, slot := range left {
			m.ConfirmDead(slot.Incarnation)
		}
		if !sleep(ctx, lookInterval) {
			return none, fmt.Errorf("%s is confirmed dead, and its slot will be free once it is recovered: %w", request.Name, ctx.Err())
		}
	}
	voted, err := dismissCall.Ask(ctx, h.mesh, m.View().Leader, request)
	if err == nil && !voted && len(slots) == 0 {
		err = fmt.Errorf("no node named %q holds a slot or a vote; `tarn status` lists those that do", request.Name)
	}
	return none, err
}

// dismissVoter takes a voter that is down out of Raft. It runs on the leader.
func (h *Host) dismissVoter(ctx context.Context, request admin.RemoveRequest) (voted bool, err error) {
	g := h.generation.Load()
	if g == nil {
		return false, errors.New("the leader has just changed; try again")
	}
	for _, voter := range g.replica.Voters() {
		if voterName(voter) == request.Name && !slices.Contains(g.servers(), voter) {
			return true, g.replica.Dismiss(ctx, h.Addr(), voter)
		}
	}
	return false, nil
}
