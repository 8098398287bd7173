package host

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/wire"
)

// dismissCall asks the leader to take a voter out of Raft. It answers whether there was one of that name.
const dismissCall mesh.Call[admin.RemoveRequest, bool] = "dismiss"

// Remove implements admin.Operator. It frees no page: that is for recovery alone.
func (h *Host) Remove(ctx context.Context, request admin.RemoveRequest) (none admin.None, err error) {
	name, m := request.Name, h.Member()
	if m == nil || h.Why() != "" {
		return none, h.notServing()
	}
	departed, isMember := slotsNamed(m.View(), name)
	stillAnswers := func(s wire.Slot) bool { return h.answers(ctx, s.Addr, name) }
	switch {
	case isMember && len(departed) == 0:
		return none, fmt.Errorf("%s is still a member: `tarn drain` takes out a running node, and a dead one is expelled within seconds", name)
	case !isMember && slices.ContainsFunc(departed, stillAnswers):
		return none, fmt.Errorf("%s still answers, so it is not dead; its disk may hang: end its process first", name)
	case !request.ConfirmDead:
		return none, fmt.Errorf("if %s is only paused, removing it can damage data: pass --confirm-dead once its process has ended or its host is off", name)
	}
	for _, slot := range departed {
		h.log.Warn("an operator says that a node is dead", "name", name, "incarnation", slot.Incarnation)
	}
	if err := confirmDead(ctx, m, departed); err != nil {
		return none, fmt.Errorf("%s is confirmed dead, and its slot will be free once it is recovered: %w", name, err)
	}
	voted, err := dismissCall.Ask(ctx, h.mesh, m.View().Leader, request)
	if err == nil && !voted && len(departed) == 0 {
		err = fmt.Errorf("no node named %q holds a slot or a vote; `tarn status` lists those that do", name)
	}
	return none, err
}

// slotsNamed returns the slots that a node's former members hold, and whether it has a member now.
func slotsNamed(view wire.View, name string) (departed []wire.Slot, isMember bool) {
	for _, slot := range view.Slots {
		switch {
		case slot.Name != name || slot.State == wire.Free:
		case slot.State == wire.Live:
			isMember = true
		default:
			departed = append(departed, slot)
		}
	}
	return departed, isMember
}

// confirmDead keeps telling the leader, since a message may be lost, until the slots are free.
func confirmDead(ctx context.Context, m *member.Member, dead []wire.Slot) error {
	for {
		held := false
		for _, slot := range m.View().Slots {
			same := func(d wire.Slot) bool { return d.Incarnation == slot.Incarnation }
			if slot.State != wire.Free && slices.ContainsFunc(dead, same) {
				held = true
				m.ConfirmDead(slot.Incarnation)
			}
		}
		if !held {
			return nil
		}
		if !sleep(ctx, lookInterval) {
			return ctx.Err()
		}
	}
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
