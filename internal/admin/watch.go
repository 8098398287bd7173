package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
)

const (
	pollInterval = 50 * time.Millisecond
	minInterval  = 100 * time.Millisecond
	// drainLimit is more than all the steps of a node's clean stop together.
	drainLimit = time.Minute
)

// Watch takes statuses at intervals.
type Watch struct {
	Interval, Timeout time.Duration
	Count             int // of intervals; zero is no limit
}

// Run reports each interval's rates, until ctx ends or the count is reached.
func (w Watch) Run(ctx context.Context, pool *rpc.Pool, report func(Rates) error) error {
	if w.Interval < minInterval || w.Count < 0 {
		return fmt.Errorf("--interval must be at least %v, and --count not negative", minInterval)
	}
	before, err := currentStatus(ctx, pool, w.Timeout)
	taken := time.Now()
	for n := 0; err == nil && (w.Count == 0 || n < w.Count) && sched.Sleep(ctx, sched.System{}, w.Interval); n++ {
		var after Status
		if after, err = currentStatus(ctx, pool, w.Timeout); err == nil {
			now := time.Now()
			err = report(Compare(before, after, now.Sub(taken)))
			before, taken = after, now
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// currentStatus moves on to another node if one goes away under it.
func currentStatus(ctx context.Context, pool *rpc.Pool, timeout time.Duration) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		status, err := GetStatus.Call(ctx, pool, None{})
		if !errors.Is(err, errs.ErrUnavailable) || !sched.Sleep(ctx, sched.System{}, pollInterval) {
			return status, err
		}
	}
}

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
