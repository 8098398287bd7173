package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// closeTimeout bounds giving lanes back. Those that stay open are swept later.
const closeTimeout = time.Second

// reserveLane comes before the first request of a transaction that may write.
// Opening a lane is a transaction too, and waiting for it with locks held could
// be a deadlock that no node can see.
func (x *exchange) reserveLane(ctx context.Context) (err error) {
	if x.open || x.lane != nil {
		return nil
	}
	if x.lane, err = x.session.lanes.take(ctx); errors.Is(err, errs.ErrVolumeFull) {
		return nil // a full volume must still take deletes, if need be without a receipt
	}
	return err
}

// commit sends the request that ends a writing transaction. If the answer is
// lost it asks the cluster what happened; the response is then nil if the
// transaction committed and its results are gone.
func (c *Client) commit(ctx context.Context, x *exchange, request *tarnpb.Request) (*tarnpb.Response, error) {
	if err := x.reserveLane(ctx); err != nil {
		return nil, err
	}
	lane := x.lane
	if lane != nil {
		lane.sequence++
		request.Receipt = &tarnpb.Receipt{Lane: lane.id, Sequence: lane.sequence}
	}
	response, err := x.ask(ctx, request)
	if errors.Is(err, rpc.ErrLaneClosed) {
		x.lane = nil
		x.session.lanes.forget()
	}
	if !errors.As(err, new(unanswered)) && !errors.Is(err, errs.ErrOutcomeUnknown) {
		return response, err
	}
	if lane != nil && ctx.Err() == nil {
		var resolution *tarnpb.Resolution
		if resolution, err = c.resolve(ctx, request.Receipt); err == nil {
			x.open = false
			if !resolution.Committed {
				return nil, fmt.Errorf("%w: the commit was cut off and did not take effect", errs.ErrUnavailable)
			}
			return resolution.Response, nil
		}
	}
	if ctx.Err() != nil {
		return nil, fmt.Errorf("%w: %w", errs.ErrOutcomeUnknown, ctx.Err())
	}
	// The cause is given as text, lest it match an error that says "no effect".
	return nil, fmt.Errorf("%w: %s", errs.ErrOutcomeUnknown, err.Error())
}

func (c *Client) resolve(ctx context.Context, receipt *tarnpb.Receipt) (resolution *tarnpb.Resolution, err error) {
	for {
		err = c.pool.Call(ctx, func(node *rpc.Node) (err error) {
			resolution, err = tarnpb.NewTablesClient(node.Conn).Resolve(ctx, receipt)
			return err
		})
		// The receipt stays locked until the node that had it has been recovered.
		if !errors.Is(err, errs.ErrLockTimeout) && !errors.Is(err, errs.ErrOutcomeUnknown) {
			return resolution, err
		}
	}
}

// lane is the place in the cluster for the receipt of one commit at a time.
type lane struct {
	id       []byte
	sequence uint64
}

// lanes are those that a session has opened, one for each concurrent writing transaction.
type lanes struct {
	service tarnpb.TablesClient
	opening chan struct{} // held by the goroutine that opens more

	mu     sync.Mutex
	free   []*lane
	opened int
}

func newLanes(service tarnpb.TablesClient) *lanes {
	return &lanes{service: service, opening: make(chan struct{}, 1)}
}

func (l *lanes) take(ctx context.Context) (*lane, error) {
	if lane, _ := l.pop(); lane != nil {
		return lane, nil
	}
	select {
	case l.opening <- struct{}{}:
		defer func() { <-l.opening }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		free, opened := l.pop()
		if free != nil {
			return free, nil
		}
		count := min(max(opened, 1), rpc.MaxLanes) // doubles them
		more, err := l.service.OpenLanes(ctx, &tarnpb.OpenLanesRequest{Count: uint32(count)})
		if err = rpc.FromStatus(err); errors.Is(err, errs.ErrOutcomeUnknown) {
			err = fmt.Errorf("%w: the node failed while preparing the commit", errs.ErrUnavailable)
		}
		if err != nil {
			return nil, err
		}
		l.mu.Lock()
		for _, id := range more.Lanes {
			l.free = append(l.free, &lane{id: id})
		}
		l.opened += len(more.Lanes)
		l.mu.Unlock()
	}
}

// pop returns a free lane or nil, and how many have been opened.
func (l *lanes) pop() (_ *lane, opened int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.free) == 0 {
		return nil, l.opened
	}
	last := l.free[len(l.free)-1]
	l.free = l.free[:len(l.free)-1]
	return last, l.opened
}

func (l *lanes) give(lane *lane) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.free = append(l.free, lane)
}

// forget returns the free lanes and stops using them.
func (l *lanes) forget() (ids [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, lane := range l.free {
		ids = append(ids, lane.id)
	}
	l.free, l.opened = nil, 0
	return ids
}

func (l *lanes) close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	for ids := range slices.Chunk(l.forget(), rpc.MaxLanes) {
		if _, err := l.service.CloseLanes(ctx, &tarnpb.Lanes{Lanes: ids}); err != nil {
			return
		}
	}
}
