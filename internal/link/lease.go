package link

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

// lease bounds how long a member may serve from its cache (F8). It needs two
// witnesses: the leader, that the member has not been expelled, and the volume,
// that no cold start has replaced that leader's whole cluster.
type lease struct {
	until atomic.Int64 // a sched.Time; zero while there is no lease

	mu      sync.Mutex
	claimed sched.Time // when the fence token was written; zero before
	renewed sched.Time // when the last heartbeat that the leader answered was sent
	checked sched.Time // when the last look at the volume that found no fence began
	ended   error
	changed sched.Change
}

// Claimed notes that the slot is claimed. Only a renewal asked for after this
// shows that the token did not overwrite a mark.
func (l *Link) Claimed(now sched.Time) {
	l.updateLease(func(s *lease) { s.claimed = now })
}

// Renewed takes in the leader's answer to a heartbeat.
func (l *Link) Renewed(r *wire.Renew) {
	if now := l.clock.Load(); now < r.Clock {
		l.clock.Add(r.Clock - now)
	}
	l.updateLease(func(s *lease) {
		if s.claimed != 0 && r.Asked >= s.claimed {
			s.renewed = max(s.renewed, r.Asked)
		}
	})
}

// Checked notes a look at the volume, begun at that time, that found no fence.
func (l *Link) Checked(began sched.Time) {
	l.updateLease(func(s *lease) { s.checked = began })
}

// End ends the lease for good.
func (l *Link) End(cause error) {
	l.updateLease(func(s *lease) { s.ended = cause })
}

func (l *Link) updateLease(change func(*lease)) {
	s := &l.lease
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s)
	var until sched.Time
	if from := min(s.renewed, s.checked); from != 0 && s.ended == nil {
		until = from + l.Timing.Lease
	}
	s.until.Store(int64(until))
	s.changed.Announce()
}

// Serving reports whether the lease runs. If so, every lock and lease that the member holds is still its own.
func (l *Link) Serving() bool { return l.Runtime.Now() < sched.Time(l.lease.until.Load()) }

// Trouble returns why the member does not serve, or "".
func (l *Link) Trouble() string {
	s := &l.lease
	s.mu.Lock()
	defer s.mu.Unlock()
	switch expired := l.Runtime.Now() - l.Timing.Lease; {
	case s.ended != nil:
		return s.ended.Error()
	case s.claimed == 0:
		return "it is claiming its slot on the volume"
	case s.checked == 0 || s.checked <= expired:
		return "the volume does not answer"
	case s.renewed == 0 || s.renewed <= expired:
		return "no leader with a quorum of the voters answers: start the missing nodes, or mend the network"
	}
	return ""
}

// AwaitLease waits until the member serves, for at most limit.
func (l *Link) AwaitLease(ctx context.Context, limit time.Duration) error {
	if l.Serving() {
		return nil
	}
	s, began := &l.lease, l.Runtime.Now()
	defer func() { l.Stats.Waited(stats.WaitLease, l.Runtime.Now()-began) }()
	for {
		s.mu.Lock()
		changed, ended := s.changed.Next(), s.ended
		s.mu.Unlock()
		if ended != nil {
			return ended
		}
		if l.Serving() {
			return nil
		}
		switch err := l.Runtime.Wait(ctx, changed, max(began+limit-l.Runtime.Now(), 0)); {
		case errors.Is(err, sched.ErrTimeout):
			return fmt.Errorf("%w: %s", errs.ErrUnavailable, l.Trouble())
		case err != nil:
			return fmt.Errorf("%w: %s (%w)", errs.ErrUnavailable, l.Trouble(), err)
		}
	}
}
