package host

import (
	"context"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
)

// The pause before a node tries again after a failure doubles between these.
const (
	minRetry = 50 * time.Millisecond
	maxRetry = 2 * time.Second
)

func sleep(ctx context.Context, d time.Duration) bool { return sched.Sleep(ctx, sched.System{}, d) }

// backoff spaces out failures that follow each other closely.
type backoff struct {
	pause time.Duration
	last  time.Time
}

func (b *backoff) wait(ctx context.Context) {
	if time.Since(b.last) > maxRetry {
		b.pause = 0
	}
	b.pause = min(max(2*b.pause, minRetry), maxRetry)
	sleep(ctx, b.pause)
	b.last = time.Now()
}
