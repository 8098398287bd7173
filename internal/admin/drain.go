package admin

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
)

// drainLimit is more than all the steps of a node's clean stop together.
const drainLimit = time.Minute

// DrainAndWait drains a node, and returns once it is neither member nor voter.
func DrainAndWait(ctx context.Context, pool *rpc.Pool, timeout time.Duration, request DrainRequest) error {
	before, err := currentStatus(ctx, pool, timeout)
	if err != nil {
		return err
	}
	begin, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if _, err := Drain.Call(begin, pool, request); err != nil {
		return err
	}
	named := func(n Node) bool { return n.Name == request.Name }
	witnessed := slices.ContainsFunc(before.Nodes, func(n Node) bool { return !named(n) && n.Addr != "" })
	for deadline := time.Now().Add(drainLimit); time.Now().Before(deadline); {
		status, err := currentStatus(ctx, pool, timeout)
		switch {
		case err != nil && !witnessed && ctx.Err() == nil:
			return nil // it was the only node that could have said so
		case err != nil:
			return fmt.Errorf("%s has begun to drain, but no other node answers: %w", request.Name, err)
		case !slices.ContainsFunc(status.Nodes, named) && !slices.Contains(status.DownVoters, request.Name):
			return nil
		}
		sched.Sleep(ctx, sched.System{}, pollInterval)
	}
	return fmt.Errorf("%s has not left after %v: see `tarn status` and its log", request.Name, drainLimit)
}
