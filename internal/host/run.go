package host

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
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

func (h *Host) withMember(ctx context.Context, use func(*incumbent) error) (err error) {
	for in := (*incumbent)(nil); ; {
		if in, err = h.awaitIncumbent(ctx, in); err != nil {
			return err
		}
		err = use(in)
		if err == nil || !errors.Is(err, errs.ErrUnavailable) || errors.Is(err, errs.ErrOutcomeUnknown) || in.Err() == nil {
			return err
		}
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

// gate counts those inside, and can be closed to more.
type gate struct{ state atomic.Int64 }

const gateClosed = 1 << 62

func (g *gate) enter() bool {
	if g.state.Add(1)&gateClosed != 0 {
		g.leave()
		return false
	}
	return true
}

func (g *gate) leave()         { g.state.Add(-1) }
func (g *gate) close()         { g.state.Or(gateClosed) }
func (g *gate) isClosed() bool { return g.state.Load()&gateClosed != 0 }
func (g *gate) isEmpty() bool  { return g.state.Load()&^gateClosed == 0 }
