package consensus

import (
	"context"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
)

// tendInterval is how often the leader compares the voters with the members.
const tendInterval = 50 * time.Millisecond

// followLeadership ends each reign before it begins the next. The channel may
// say true twice running, for two different terms.
func (r *Replica) followLeadership() {
	abdicate := func() {}
	for {
		select {
		case <-r.ctx.Done():
			abdicate()
			return
		case leads := <-r.raft.LeaderCh():
			abdicate()
			if leads {
				abdicate = r.reign()
			}
		}
	}
}

func (r *Replica) reign() (abdicate func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	r.reigns.Store(true)
	var duties sync.WaitGroup
	duties.Go(func() {
		// Leadership is announced before the machine has caught up.
		for r.await(ctx, func() error { return r.raft.Barrier(rpcTimeout).Error() }) != nil {
			if !sleep(ctx, pause) {
				return
			}
		}
		r.config.Logger.Info("leading", "generation", r.config.Generation, "term", r.raft.CurrentTerm())
		duties.Go(func() { r.repeat(ctx, "tending the voters", tendInterval, r.tendVoters) })
		r.repeat(ctx, "leading", pause, r.machine.Lead)
	})
	return func() {
		r.reigns.Store(false)
		cancel()
		duties.Wait()
	}
}

func (r *Replica) repeat(ctx context.Context, what string, interval time.Duration, duty func(context.Context) error) {
	for live := true; live; live = sleep(ctx, interval) {
		if err := duty(ctx); err != nil && ctx.Err() == nil {
			r.config.Logger.Debug(what+" failed", "error", err)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool { return sched.Sleep(ctx, sched.System{}, d) }
