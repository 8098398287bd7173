package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/volume"
)

// The steps of a clean stop, and how long each may take.
const (
	finishTimeout = 10 * time.Second // for open transactions
	leaveTimeout  = 25 * time.Second // to write back and give up the slot
	retireTimeout = 8 * time.Second  // to get out of Raft
	// leaderlessLimit cuts the last two short: without a leader they cannot succeed.
	leaderlessLimit = 3 * time.Second
)

var errLast = errors.New("no member is left")

// Close lets open transactions finish, leaves the cluster and releases
// everything. If it cannot leave cleanly it says so, and nothing is lost: the
// node is recovered as if it had crashed.
func (h *Host) Close() error { return h.stop(h.leave) }

// Kill stops the node as a crash would, once its I/O has drained.
func (h *Host) Kill() {
	h.abort(errs.ErrClosed)
	_ = h.stop(func() error { return nil }) // only an earlier Close can have failed
}

func (h *Host) stop(farewell func() error) error {
	h.stopping.Do(func() {
		h.draining.Store(true)
		h.err = farewell()
		h.abort(h.err)
		h.refuseTransactions()
		<-h.lived
		if h.retired {
			h.err = h.dir.WipeRaft()
		}
		h.release()
		h.log.Info("stopped")
		close(h.done)
	})
	return h.err
}

func (h *Host) refuseTransactions() {
	h.running.close()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.changed.Announce()
}

func (h *Host) leave() error {
	h.finishTransactions()
	g, m := h.generation.Load(), h.Member()
	if g == nil || m == nil {
		return nil
	}
	if err := h.whileLed(leaveTimeout, m.Leave); err != nil {
		return fmt.Errorf("stopped without leaving the cluster, which will recover this node's log: %w", err)
	}
	err := h.whileLed(retireTimeout, func(ctx context.Context) error { return g.replica.Retire(ctx, g.leader) })
	h.retired = err == nil
	if err != nil {
		h.log.Warn("left the cluster but not Raft, which counts this voter as down", "cause", err)
	}
	return nil
}

func (h *Host) finishTransactions() {
	ctx, cancel := context.WithTimeout(h.ctx, finishTimeout)
	defer cancel()
	h.drainPorts(ctx)
	h.refuseTransactions()
	for !h.running.isEmpty() && sleep(ctx, time.Millisecond) {
	}
}

// whileLed runs a step that needs the leader. It succeeds at once when every
// slot has been given up, for then the leader has gone and nothing is owed.
func (h *Host) whileLed(timeout time.Duration, step func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(h.ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() { cancel(h.watchLeader(ctx, timeout)) })
	err := step(ctx)
	cancel(nil)
	watcher.Wait()
	if errors.Is(context.Cause(ctx), errLast) {
		return nil
	}
	return err
}

// watchLeader returns why a step should be given up, or nil when ctx ends.
func (h *Host) watchLeader(ctx context.Context, timeout time.Duration) error {
	inUse := func(s volume.SlotState) bool { return s.Incarnation != 0 && !s.Sealed }
	began, led := time.Now(), time.Now()
	for sleep(ctx, lookInterval) {
		if slots, err := h.disk.Survey(); err == nil && !slices.ContainsFunc(slots, inUse) {
			return errLast
		}
		if leader, _ := h.findLeader(ctx, nil, h.seeds()); leader.Leads {
			if g := h.generation.Load(); g != nil {
				g.found.Store(&leader.Leader)
			}
			led = time.Now()
		}
		switch {
		case time.Since(led) > leaderlessLimit:
			return errors.New("the cluster has no leader within reach")
		case time.Since(began) > timeout:
			return fmt.Errorf("it took over %v", timeout)
		}
	}
	return nil
}
