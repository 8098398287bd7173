package txn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// CommitID names the log group that holds a commit. The commit counts if and
// only if that group lies before the log's seal (F4).
type CommitID struct {
	Incarnation volume.Incarnation
	Position    volume.Position
}

func (id CommitID) String() string { return fmt.Sprintf("%s/%d", id.Incarnation, id.Position) }

// UnknownError reports a commit that was logged but not confirmed (L1). It
// hides its cause from errors.Is, so that nobody mistakes it for a failure and retries.
type UnknownError struct {
	Commit CommitID
	cause  error
}

func (e *UnknownError) Error() string {
	return fmt.Sprintf("%v (commit %s): %v", errs.ErrOutcomeUnknown, e.Commit, e.cause)
}

func (e *UnknownError) Unwrap() error { return errs.ErrOutcomeUnknown }

// Incidental is for the error of a repeatable piece of housekeeping, done on the
// way to a caller's transaction. It keeps an unknown outcome from passing as that transaction's.
func Incidental(err error) error {
	if unknown := (*UnknownError)(nil); errors.As(err, &unknown) {
		return fmt.Errorf("%w: %w", errs.ErrUnavailable, unknown.cause)
	}
	return err
}

type inquiries struct {
	mu   sync.Mutex
	open []*inquiry
}

type inquiry struct {
	ask      wire.AskOutcome
	fate     wire.Fate
	answered chan struct{}
}

// Outcome waits until the fate of a commit, made on any node, is decided.
func (m *Manager) Outcome(ctx context.Context, id CommitID) (committed bool, err error) {
	q := &inquiry{ask: wire.AskOutcome(id), answered: make(chan struct{})}
	qs := &m.inquiries
	qs.mu.Lock()
	qs.open = append(qs.open, q)
	qs.mu.Unlock()
	defer func() {
		qs.mu.Lock()
		defer qs.mu.Unlock()
		qs.open = slices.DeleteFunc(qs.open, func(other *inquiry) bool { return other == q })
	}()

	for err = sched.ErrTimeout; errors.Is(err, sched.ErrTimeout); {
		if err := m.link.AwaitLease(ctx, m.waitLimit); err != nil {
			return false, err
		}
		m.link.Send(&q.ask)
		err = m.link.Runtime.Wait(ctx, q.answered, m.link.Timing.Retry)
	}
	if err != nil {
		return false, err
	}
	if q.fate == wire.Forgotten {
		return false, fmt.Errorf("%w: commit %s is too old to ask about; read the data instead", errs.ErrOutcomeUnknown, id)
	}
	return q.fate == wire.Committed, nil
}

// Answered takes in the leader's answer to an inquiry.
func (m *Manager) Answered(o *wire.Outcome) {
	m.inquiries.mu.Lock()
	defer m.inquiries.mu.Unlock()
	for _, q := range m.inquiries.open {
		if q.ask == o.AskOutcome && q.fate == wire.Undecided && o.Fate != wire.Undecided {
			q.fate = o.Fate
			close(q.answered)
		}
	}
}
