package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/replacement"
)

// tuneCall passes a change on from the node that the operator reached.
const tuneCall mesh.Call[admin.TuneRequest, admin.Tuning] = "tune"

// Tuning returns the policy and pool size that the node's members get.
func (h *Host) Tuning() admin.Tuning { return *h.tuning.Load() }

func (h *Host) frames() int { return h.framesIn(h.Tuning().PoolSize) }

func (h *Host) framesIn(poolSize int64) int { return int(poolSize / int64(h.disk.Geometry.PageSize)) }

func (h *Host) checkPoolSize(poolSize int64) error {
	if h.framesIn(poolSize) < buffer.MinFrames {
		least := size.Bytes(buffer.MinFrames * h.disk.Geometry.PageSize)
		return fmt.Errorf("%w: %v is less than %v; raise --pool-size", errs.ErrPoolTooSmall, size.Bytes(poolSize), least)
	}
	if h.framesIn(poolSize) > buffer.MaxFrames {
		most := size.Bytes(buffer.MaxFrames * h.disk.Geometry.PageSize)
		return fmt.Errorf("%w: a pool of %v is more than %v; lower --pool-size", errs.ErrTooLarge, size.Bytes(poolSize), most)
	}
	return nil
}

// Retune changes whichever fields are set, until the process ends. It returns
// once a smaller pool has evicted what no longer fits; that goes on if ctx ends.
func (h *Host) Retune(ctx context.Context, change admin.Tuning) error {
	done := make(chan error, 1)
	go func() { done <- h.retune(change) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (h *Host) retune(change admin.Tuning) error {
	h.retuning.Lock()
	defer h.retuning.Unlock()
	old := h.Tuning()
	next := admin.Tuning{Policy: cmp.Or(change.Policy, old.Policy), PoolSize: cmp.Or(change.PoolSize, old.PoolSize)}
	if _, err := replacement.New(next.Policy, 1); err != nil {
		return fmt.Errorf("%w: %w", errs.ErrInvalid, err)
	}
	if err := h.checkPoolSize(next.PoolSize); err != nil {
		return err
	}
	m := h.Member()
	if m == nil {
		return h.notServing()
	}
	h.tuning.Store(&next) // first, for the next member, should this one end meanwhile
	var err error
	if next.PoolSize != old.PoolSize {
		err = m.Resize(h.ctx, h.frames())
	}
	if err == nil && next.Policy != old.Policy {
		err = m.SetPolicy(next.Policy)
	}
	if err != nil {
		h.tuning.Store(&old)
		return err
	}
	h.log.Info("tuned", "policy", next.Policy, "pool_size", size.Bytes(next.PoolSize))
	return nil
}

// Tune implements admin.Operator.
func (h *Host) Tune(ctx context.Context, request admin.TuneRequest) (admin.Tuning, error) {
	if request.Name == h.config.Name {
		return h.tuneSelf(ctx, request)
	}
	addr, err := h.addrOf(request.Name)
	if err != nil {
		return admin.Tuning{}, err
	}
	return tuneCall.Ask(ctx, h.mesh, addr, request)
}

func (h *Host) tuneSelf(ctx context.Context, request admin.TuneRequest) (admin.Tuning, error) {
	if request.Name != h.config.Name {
		return admin.Tuning{}, errors.New("another node has taken its address; try again")
	}
	err := h.Retune(ctx, request.Tuning)
	return h.Tuning(), err
}
