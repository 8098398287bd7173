package server

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
)

const (
	monitorInterval = 50 * time.Millisecond
	// troublePatience is how long transactions wait for a node in trouble before
	// their clients are sent elsewhere.
	troublePatience = time.Second
)

var errDraining = fmt.Errorf("%w: the node is shutting down", errs.ErrUnavailable)

// gate decides whether the node takes more work.
type gate struct {
	trouble func() string
	limits  Limits
	health  *health.Server
	memory  atomic.Int64

	mu          sync.Mutex
	refusal     error           // nil while the gate is open
	term        context.Context // lasts from opening to shutting
	endTerm     context.CancelCauseFunc
	lastHealthy time.Time
	open        int          // transactions
	changed     sched.Change // refusal has changed, or the last transaction has left
}

func newGate(trouble func() string, limits Limits, health *health.Server) *gate {
	g := &gate{trouble: trouble, limits: limits, health: health, endTerm: func(error) {}}
	g.setRefusal(fmt.Errorf("%w: the node is starting", errs.ErrUnavailable))
	return g
}

func (g *gate) monitor(ctx context.Context) {
	for sched.Sleep(ctx, sched.System{}, monitorInterval) {
		g.check()
	}
}

func (g *gate) check() {
	trouble := g.trouble()
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.draining():
	case trouble == "":
		g.lastHealthy = time.Now()
		if g.refusal != nil {
			g.term, g.endTerm = context.WithCancelCause(context.Background())
			g.setRefusal(nil)
		}
	case time.Since(g.lastHealthy) > troublePatience:
		g.setRefusal(fmt.Errorf("%w: %s", errs.ErrUnavailable, trouble))
		g.endTerm(g.refusal)
	}
}

func (g *gate) draining() bool { return g.refusal == errDraining } //nolint:errorlint // it is never wrapped

func (g *gate) setRefusal(refusal error) {
	if (refusal == nil) != (g.refusal == nil) {
		g.changed.Announce()
	}
	g.refusal = refusal
	status := grpc_health_v1.HealthCheckResponse_SERVING
	if refusal != nil {
		status = grpc_health_v1.HealthCheckResponse_NOT_SERVING
	}
	g.health.SetServingStatus("", status)
}

// state returns the present term or the reason why there is none, and a channel
// that closes when that changes.
func (g *gate) state() (term context.Context, changed <-chan struct{}, refusal error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.refusal != nil { // the node may have recovered since the monitor looked
		g.mu.Unlock()
		g.check()
		g.mu.Lock()
	}
	return g.term, g.changed.Next(), g.refusal
}

// whileServing returns a context that also ends when the gate shuts.
func (g *gate) whileServing(ctx context.Context) (context.Context, context.CancelCauseFunc, error) {
	term, _, refusal := g.state()
	if refusal != nil {
		return nil, nil, refusal
	}
	ctx, cancel := context.WithCancelCause(ctx)
	detach := context.AfterFunc(term, func() { cancel(context.Cause(term)) })
	return ctx, func(cause error) { detach(); cancel(cause) }, nil
}

func (g *gate) enter() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.refusal != nil {
		return g.refusal
	}
	if g.open >= g.limits.Transactions {
		return fmt.Errorf("%w: the node has its limit of %d open transactions; try again shortly", errs.ErrOverloaded, g.open)
	}
	g.open++
	return nil
}

func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open--; g.open == 0 && g.draining() {
		g.changed.Announce()
	}
}

// reserve accounts for bytes that a transaction holds. It refuses rather than
// waits, since those that it would wait for may want the caller's locks.
func (g *gate) reserve(bytes int) error {
	if g.memory.Add(int64(bytes)) > int64(g.limits.Memory) {
		g.release(bytes)
		return fmt.Errorf("%w: open transactions hold all %d bytes that the node allows them; try again shortly", errs.ErrOverloaded, g.limits.Memory)
	}
	return nil
}

func (g *gate) release(bytes int) { g.memory.Add(-int64(bytes)) }

// drain shuts the gate for good, once it is empty or ctx has ended.
func (g *gate) drain(ctx context.Context) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.setRefusal(errDraining)
	for g.open > 0 && ctx.Err() == nil {
		changed := g.changed.Next()
		g.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		g.mu.Lock()
	}
	g.endTerm(errDraining)
}
