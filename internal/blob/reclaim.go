package blob

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/txn"
)

const (
	sweepEvery = 5 * time.Second
	// pinPatience is how long to wait for a pin before leaving its content to a later sweep.
	pinPatience = 250 * time.Millisecond
)

var errPinned = errors.New("the content is in use")

// pin keeps a content from being freed until unpin is called. It is a read
// lock in a transaction of its own, so it goes away with its node, whether or
// not that returns. Losing it early costs only an error: every step of a
// stream checks the content's state.
func (s *Store) pin(ctx context.Context, r ref) (unpin func(), err error) {
	var holder task
	ctx, release := context.WithCancel(ctx)
	settled := sched.NewBell()
	holder.start(s.rt, func() error {
		waiting := true
		report := func(outcome error) {
			if waiting {
				err, waiting = outcome, false
				settled.Ring()
			}
		}
		report(s.run(ctx, false, func(tx *table.Tx) error {
			if err := lockPin(tx, r, lock.Read); err != nil {
				return err
			}
			report(nil)
			return s.rt.Wait(ctx, nil, sched.Forever)
		}))
		return nil
	})
	_ = s.rt.Wait(context.Background(), settled, sched.Forever) // cannot fail
	unpin = func() {
		release()
		_ = holder.wait(s.rt)
	}
	if err != nil {
		unpin()
	}
	return unpin, err
}

// lockPin returns errGone if the content has been condemned.
func lockPin(tx *table.Tx, r ref, mode lock.Mode) error {
	c := content{tx: tx.Space()}
	return c.read(txn.Access{Page: r.root, Record: pinRecord, Mode: mode, Use: txn.Uncounted}, func(body []byte) error {
		h, err := decodeHeader(body, r)
		if err == nil && h.state == condemned {
			return errGone
		}
		return err
	})
}

// Sweep frees loose content now and then, until ctx ends. Every node runs it.
func (s *Store) Sweep(ctx context.Context, logger *slog.Logger) {
	for sched.Sleep(ctx, s.rt, sweepEvery) {
		err := s.Reclaim(ctx)
		if err != nil && ctx.Err() == nil && !errors.Is(err, errs.ErrClosed) && !errors.Is(err, errs.ErrUnavailable) {
			logger.Warn("cannot free the space of old blobs yet", "error", err)
		}
	}
}

// Reclaim frees the loose content that nobody has pinned.
func (s *Store) Reclaim(ctx context.Context) error {
	var refs []ref
	err := s.run(ctx, false, func(tx *table.Tx) error {
		refs = nil
		return scan(tx, looseTable, table.Range{KeysOnly: true}, func(row table.Row) (bool, error) {
			r, err := decodeRef(row.Key)
			refs = append(refs, r)
			return true, err
		})
	})
	if err != nil {
		return err
	}
	for _, r := range refs {
		err = errors.Join(err, s.discard(ctx, r))
	}
	return err
}

// withRoom runs a writing transaction. If the volume is full it sweeps, and tries once more.
func (s *Store) withRoom(ctx context.Context, fn func(*table.Tx) error) error {
	err := s.run(ctx, true, fn)
	if errors.Is(err, errs.ErrVolumeFull) && s.Reclaim(ctx) == nil {
		return s.run(ctx, true, fn)
	}
	return err
}

// tryDiscard frees r, if not nil, sooner than a sweep would.
func (s *Store) tryDiscard(ctx context.Context, r *ref) {
	if r != nil && ctx.Err() == nil {
		_ = s.discard(ctx, *r) // the next sweep tries again, and reports
	}
}

// discard frees r if it is loose and not pinned. Several nodes may be at it at once.
func (s *Store) discard(ctx context.Context, r ref) error {
	err := s.condemn(ctx, r)
	if errors.Is(err, errPinned) {
		return nil
	}
	for more := true; more && (err == nil || errors.Is(err, errGone)); {
		err = s.run(ctx, true, func(tx *table.Tx) (err error) {
			more, err = freeSome(tx, r)
			return err
		})
	}
	return err
}

// condemn commits the content's last state before any of it is freed, so that
// a stale ref finds that state even in the freed root.
func (s *Store) condemn(ctx context.Context, r ref) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	locked := sched.NewBell()
	s.rt.Go(func() {
		if errors.Is(s.rt.Wait(ctx, locked, pinPatience), sched.ErrTimeout) {
			cancel(errPinned)
		}
	})
	err := s.run(ctx, true, func(tx *table.Tx) error {
		if err := lockPin(tx, r, lock.Write); err != nil {
			return err
		}
		locked.Ring()
		c, err := openContent(tx.Space(), r, reachRoot)
		if err != nil || c.state == named {
			return err
		}
		c.state = condemned
		return c.saveHeader()
	})
	if err != nil && errors.Is(context.Cause(ctx), errPinned) {
		return errPinned
	}
	return err
}

// freeSome frees as much of a condemned content as one transaction can, and the root last.
func freeSome(tx *table.Tx, r ref) (more bool, err error) {
	loose, err := tx.SystemTable(looseTable)
	if err != nil {
		return false, err
	}
	if _, _, err := loose.GetForUpdate(r.encode()); errors.Is(err, errs.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	c, err := openListed(tx, r.encode(), reachRoot)
	if err != nil || c.state != condemned {
		return false, err
	}
	if left, err := c.prune(extent{0, math.MaxInt64}); err != nil || left.to > 0 {
		return true, err
	}
	if err := c.tx.Free(c.root); err != nil {
		return false, err
	}
	return false, loose.Delete(r.encode())
}
