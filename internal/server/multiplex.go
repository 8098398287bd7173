package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// maxIdleWorkers bounds the goroutines that a stream keeps for the sake of
// their grown stacks.
const maxIdleWorkers = 64

// multiplexer serves one Multiplex stream. One goroutine receives, one sends,
// and each open transaction has a worker.
type multiplexer struct {
	*tables
	ctx     context.Context
	outbox  *rpc.Outbox[*tarnpb.Response]
	caching atomic.Bool // the client has a row cache

	work    chan func()
	idle    atomic.Int64
	workers sync.WaitGroup

	mu   sync.Mutex
	open map[uint64]openTransaction
}

type openTransaction struct {
	cancel   context.CancelCauseFunc
	requests chan *tarnpb.Request // nil if the first request was the last
}

func (t *tables) Multiplex(stream grpc.BidiStreamingServer[tarnpb.Requests, tarnpb.Responses]) error {
	ctx, cancel, err := t.gate.whileServing(stream.Context())
	if err != nil {
		return err
	}
	defer cancel(nil)
	m := &multiplexer{
		tables: t, ctx: ctx, outbox: rpc.NewOutbox[*tarnpb.Response](),
		work: make(chan func()), open: map[uint64]openTransaction{},
	}
	go func() {
		err := m.receive(stream)
		close(m.work)
		if errors.Is(err, io.EOF) {
			m.finish()
		}
		cancel(err)
	}()
	heard := t.caches.recent.end()
	err = m.outbox.Drain(ctx, func(batch []*tarnpb.Response) error {
		responses := &tarnpb.Responses{Responses: batch}
		if m.caching.Load() {
			responses.Changes, heard = t.caches.recent.since(heard)
		}
		return stream.Send(responses)
	})
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (m *multiplexer) receive(stream grpc.BidiStreamingServer[tarnpb.Requests, tarnpb.Responses]) error {
	for {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		for _, request := range batch.Requests {
			if err := m.dispatch(request); err != nil {
				return err
			}
		}
	}
}

// finish lets the requests that have come be answered, and rolls back what they leave open.
func (m *multiplexer) finish() {
	m.mu.Lock()
	for _, open := range m.open {
		if open.requests != nil {
			close(open.requests)
		}
	}
	m.mu.Unlock()
	m.workers.Wait()
}

func (m *multiplexer) dispatch(request *tarnpb.Request) error {
	m.mu.Lock()
	open, known := m.open[request.Transaction]
	m.mu.Unlock()
	switch {
	case request.Begin && known:
		return fmt.Errorf("%w: transaction %d has already begun", errs.ErrInvalid, request.Transaction)
	case request.End == tarnpb.Request_END_ROLLBACK:
		if known {
			open.cancel(errRolledBack)
		}
		return nil
	case request.Begin:
		return m.begin(request)
	case !known:
		return m.reply(m.ctx, request.Transaction,
			failure(nil, fmt.Errorf("%w: no open transaction has this number; a first request sets begin", errs.ErrTxDone)))
	}
	select {
	case open.requests <- request:
		return nil
	default:
		return fmt.Errorf("%w: transaction %d sent a request before its last was answered", errs.ErrInvalid, request.Transaction)
	}
}

func (m *multiplexer) begin(request *tarnpb.Request) error {
	number := request.Transaction
	if err := m.gate.enter(); err != nil {
		return m.reply(m.ctx, number, failure(nil, err))
	}
	if request.Caching {
		m.caching.Store(true)
	}
	x := &transaction{tables: m.tables}
	x.ctx, x.cancel = context.WithCancelCause(m.ctx)
	open := openTransaction{cancel: x.cancel}
	if request.End != tarnpb.Request_END_COMMIT {
		open.requests = make(chan *tarnpb.Request, 1)
		x.requests = open.requests
		x.reply = func(response *tarnpb.Response) error { return m.reply(x.ctx, number, response) }
	}
	m.mu.Lock()
	m.open[number] = open
	m.mu.Unlock()

	m.start(func() {
		response, err := x.serve(request)
		if err != nil {
			response = failure(response, err)
		}
		if !errors.Is(err, errRolledBack) {
			_ = m.reply(m.ctx, number, response) // it fails only with the stream
		}
		m.mu.Lock()
		delete(m.open, number)
		m.mu.Unlock()
		x.cancel(nil)
		x.release()
		m.gate.leave()
	})
	return nil
}

func (m *multiplexer) reply(ctx context.Context, number uint64, response *tarnpb.Response) error {
	response.Transaction = number
	return m.outbox.Put(ctx, response, rpc.ResponseSize(response))
}

// start gives a task to an idle worker, or else to a new one.
func (m *multiplexer) start(task func()) {
	select {
	case m.work <- task:
		return
	default:
	}
	m.workers.Go(func() {
		for ; task != nil; task = m.nextTask() {
			task()
		}
	})
}

// nextTask waits for work. It returns nil if the stream has ended, or enough workers wait already.
func (m *multiplexer) nextTask() func() {
	defer m.idle.Add(-1)
	if m.idle.Add(1) > maxIdleWorkers {
		return nil
	}
	return <-m.work
}
