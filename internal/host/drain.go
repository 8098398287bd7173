package host

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/mesh"
)

// drainCall passes a drain on from the node that the operator reached.
const drainCall mesh.Call[admin.DrainRequest, admin.None] = "drain"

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
