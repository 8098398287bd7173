package client

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// session is the one stream that carries all of a client's transactions to a node.
type session struct {
	ctx    context.Context // ends when the stream breaks
	outbox *rpc.Outbox[*tarnpb.Request]
	lanes  *lanes
	cache  *cache // may be nil

	mu        sync.Mutex
	last      uint64 // the number of the newest exchange
	exchanges map[uint64]*exchange
	broken    error
}

// openSession returns at once. Requests queue while the stream opens.
func openSession(node *rpc.Node, cache *cache, onBreak func()) *session {
	service := tarnpb.NewTablesClient(node.Conn)
	ctx, cancel := context.WithCancelCause(context.Background())
	s := &session{
		ctx: ctx, outbox: rpc.NewOutbox[*tarnpb.Request](), lanes: newLanes(service), cache: cache,
		exchanges: map[uint64]*exchange{},
	}
	go func() {
		err := rpc.FromStatus(s.run(service))
		if !errors.Is(err, errs.ErrOverloaded) && !errors.Is(err, errs.ErrDenied) {
			err = fmt.Errorf("%w: lost %s: %s", errs.ErrUnavailable, node.Addr, err.Error())
		}
		onBreak()
		cancel(err)
		s.wakeAll(err)
	}()
	return s
}

func (s *session) run(service tarnpb.TablesClient) error {
	stream, err := service.Multiplex(s.ctx)
	if err != nil {
		s.outbox.Stop()
		return err
	}
	go s.outbox.Drain(s.ctx, func(batch []*tarnpb.Request) error { //nolint:errcheck // Recv says why a stream broke
		return stream.Send(&tarnpb.Requests{Requests: batch})
	})
	for {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		if s.cache != nil {
			s.cache.countMessages(uint64(len(batch.Responses)))
			s.cache.invalidate(rpc.FromChanges(batch.Changes))
		}
		s.mu.Lock()
		for _, response := range batch.Responses {
			if x := s.exchanges[response.Transaction]; x != nil {
				x.deliver(response)
			}
		}
		s.mu.Unlock()
	}
}

func (s *session) wakeAll(broken error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.broken = broken
	for _, x := range s.exchanges {
		x.deliver(nil)
	}
}

// exchange is one transaction's conversation with its node.
type exchange struct {
	session   *session
	number    uint64
	responses chan *tarnpb.Response // nil means that the session broke
	open      bool                  // the node may have the transaction
	lane      *lane                 // for its receipt
}

func (s *session) begin() *exchange {
	// Room for an answer and for what may follow it unasked: a failure, or nil.
	x := &exchange{session: s, responses: make(chan *tarnpb.Response, 2)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last++
	x.number = s.last
	s.exchanges[x.number] = x
	if s.broken != nil {
		x.deliver(nil)
	}
	return x
}

func (x *exchange) deliver(response *tarnpb.Response) {
	select {
	case x.responses <- response:
	default:
	}
}

// unanswered marks the failure of a request that may have reached its node.
type unanswered struct{ error }

func (u unanswered) Unwrap() error { return u.error }

// ask sends a request and waits for its response. Any error but errRestarted
// ends the exchange. The response to a failure may have fresh rows.
func (x *exchange) ask(ctx context.Context, request *tarnpb.Request) (*tarnpb.Response, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	size := rpc.RequestSize(request)
	if size > rpc.MaxPayload {
		return nil, fmt.Errorf("%w: a request of %d bytes, and the limit is %d; use Update, or several transactions",
			errs.ErrTooLarge, size, rpc.MaxPayload)
	}
	request.Transaction, request.Begin = x.number, !x.open
	if err := x.session.outbox.Put(ctx, request, size); err != nil {
		return nil, err
	}
	x.session.cache.countMessages(1)
	x.open = true
	select {
	case <-ctx.Done():
		return nil, unanswered{ctx.Err()}
	case response := <-x.responses:
		if response == nil {
			x.open = false
			return nil, unanswered{context.Cause(x.session.ctx)}
		}
		if response.Failure != nil {
			x.open = false
			return response, rpc.FromFailure(response.Failure)
		}
		if response.Restart {
			return nil, errRestarted
		}
		x.open = request.End == tarnpb.Request_END_NOT_YET
		if len(response.Results) != len(request.Ops) {
			return nil, unanswered{fmt.Errorf("the node answered %d ops with %d results", len(request.Ops), len(response.Results))}
		}
		return response, nil
	}
}

// end rolls the transaction back if it is still open.
func (x *exchange) end() {
	s := x.session
	s.mu.Lock()
	delete(s.exchanges, x.number)
	s.mu.Unlock()
	if x.lane != nil {
		s.lanes.give(x.lane)
	}
	if x.open {
		s.cache.countMessages(1)
		s.outbox.Force(&tarnpb.Request{Transaction: x.number, End: tarnpb.Request_END_ROLLBACK})
	}
}
