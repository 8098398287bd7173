package sched

import (
	"cmp"
	"context"
	"sync/atomic"
)

// Each calls do(0) to do(n-1) from at most workers tasks, the caller among
// them. It returns once all have ended, with the error of the lowest index.
func Each(rt Runtime, n, workers int, do func(i int) error) error {
	if n <= 0 {
		return nil
	}
	var next, running atomic.Int64
	errs := make([]error, n)
	done := make(chan struct{})
	work := func() {
		for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
			errs[i] = do(int(i))
		}
		if running.Add(-1) == 0 {
			close(done)
		}
	}
	workers = min(n, workers)
	running.Store(int64(workers))
	for range workers - 1 {
		rt.Go(work)
	}
	work()
	return cmp.Or(rt.Wait(context.Background(), done, Forever), cmp.Or(errs...))
}
