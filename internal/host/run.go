package host

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/tarn-db/tarn/internal/blob"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/txn"
)

// Run is a table.Runner that outlives members: a transaction that its member
// took down with it, uncommitted, runs again on the next.
func (h *Host) Run(ctx context.Context, writable bool, fn func(*table.Tx) error) error {
	if !h.running.enter() {
		return h.closedError()
	}
	defer h.running.leave()
	return h.withMember(ctx, func(in *incumbent) error { return in.store.Load().Run(ctx, writable, fn) })
}

// RunOnPages is Run for a volume that holds bare pages and no tables, as a trace's does.
func (h *Host) RunOnPages(ctx context.Context, writable bool, fn func(*txn.Tx) error) error {
	return h.withMember(ctx, func(in *incumbent) error { return in.Txns().Run(ctx, writable, fn) })
}

// Outcome finds out whether the commit behind an errs.ErrOutcomeUnknown counts.
func (h *Host) Outcome(ctx context.Context, unknown error) (committed bool, err error) {
	var doubt *txn.UnknownError
	if !errors.As(unknown, &doubt) {
		return false, fmt.Errorf("%w: that error is not one of an unknown outcome", errs.ErrInvalid)
	}
	err = h.withMember(ctx, func(in *incumbent) error {
		committed, err = in.Txns().Outcome(ctx, doubt.Commit)
		return err
	})
	return committed, err
}

// Decided repeats a transaction until it is known to have committed, or fails.
func (h *Host) Decided(ctx context.Context, attempt func() error) error {
	for {
		err := attempt()
		if !errors.Is(err, errs.ErrOutcomeUnknown) {
			return err
		}
		if committed, failure := h.Outcome(ctx, err); failure != nil {
			return err
		} else if committed {
			return nil
		}
	}
}

// Blobs returns the blobs, as this node reaches them.
func (h *Host) Blobs() *blob.Store { return blob.NewStore(h.runDecided, sched.System{}, rand.Uint64) }

// runDecided is Run that finds out what became of a commit that was cut off.
func (h *Host) runDecided(ctx context.Context, writable bool, fn func(*table.Tx) error) error {
	return h.Decided(ctx, func() error { return h.Run(ctx, writable, fn) })
}

// withMember calls use again, on the next member, for as long as its member ends under it.
func (h *Host) withMember(ctx context.Context, use func(*incumbent) error) error {
	var spent *incumbent
	for {
		in, err := h.awaitIncumbent(ctx, spent)
		if err != nil {
			return err
		}
		err = use(in)
		repeatable := errors.Is(err, errs.ErrUnavailable) && !errors.Is(err, errs.ErrOutcomeUnknown)
		if !repeatable || in.Err() == nil {
			return err
		}
		spent = in
	}
}

// awaitIncumbent returns a member that is ready, other than spent.
func (h *Host) awaitIncumbent(ctx context.Context, spent *incumbent) (*incumbent, error) {
	ready := func() *incumbent {
		if in := h.incumbent.Load(); in != nil && in != spent && in.store.Load() != nil {
			return in
		}
		return nil
	}
	for {
		if in := ready(); in != nil {
			return in, nil
		}
		h.mu.Lock()
		changed := h.changed.Next()
		h.mu.Unlock()
		if h.running.isClosed() {
			return nil, h.closedError()
		}
		if ready() != nil {
			continue
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %s (%w)", errs.ErrUnavailable, h.Why(), context.Cause(ctx))
		}
	}
}
