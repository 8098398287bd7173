// Package load holds the data sets, the work that is done on them, and the driver that times it.
package load

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

// patience is how long the operations that are under way at the end of a run may take.
const patience = time.Minute

// Op does one operation.
type Op func(context.Context) error

// Run is what one timed run achieved.
type Run struct {
	Ops       int           // all that were done, with those before and after the timed part
	CPU       time.Duration // of this process, for all of them
	PerSecond float64
	P50, P99  time.Duration
}

// Drive has each client repeat its operation, and times those that end in the
// period after leadIn. It interrupts none, so that every outcome is known.
func Drive(ctx context.Context, clients []Op, leadIn, period time.Duration) (Run, error) {
	ctx, cancel := context.WithTimeout(ctx, leadIn+period+patience)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	latencies := make([][]time.Duration, len(clients))
	var ops atomic.Int64
	cpuBefore, start := cpuTime(), time.Now()
	for i, op := range clients {
		group.Go(func() error {
			var timed []time.Duration
			done := 0
			for began := time.Since(start); began < leadIn+period; done++ {
				if err := errors.Join(op(ctx), ctx.Err()); err != nil {
					return err
				}
				ended := time.Since(start)
				if ended >= leadIn && ended < leadIn+period {
					timed = append(timed, ended-began)
				}
				began = ended
			}
			latencies[i] = timed
			ops.Add(int64(done))
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return Run{}, err
	}
	run := Run{Ops: int(ops.Load()), CPU: cpuTime() - cpuBefore}
	if all := slices.Concat(latencies...); len(all) > 0 {
		slices.Sort(all)
		run.PerSecond, run.P50, run.P99 = float64(len(all))/period.Seconds(), all[len(all)/2], all[len(all)*99/100]
	}
	return run, nil
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it cannot fail with these arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
