package admin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
)

const (
	pollInterval = 50 * time.Millisecond
	minInterval  = 100 * time.Millisecond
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
	err := w.run(ctx, pool, report)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (w Watch) run(ctx context.Context, pool *rpc.Pool, report func(Rates) error) error {
	before, err := currentStatus(ctx, pool, w.Timeout)
	if err != nil {
		return err
	}
	taken := time.Now()
	for n := 0; w.Count == 0 || n < w.Count; n++ {
		if !sched.Sleep(ctx, sched.System{}, w.Interval) {
			return nil
		}
		after, err := currentStatus(ctx, pool, w.Timeout)
		if err != nil {
			return err
		}
		now := time.Now()
		if err := report(Compare(before, after, now.Sub(taken))); err != nil {
			return err
		}
		before, taken = after, now
	}
	return nil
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
