package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// maxQueueSize is how many bytes of writes a transaction keeps back.
const maxQueueSize = 1 << 20

// Tx is a transaction. It is valid until its function returns, on one goroutine.
//
// Writes stay in the client until the next read or the commit, so an error
// that only a node can find may come from a later call.
type Tx struct {
	client   *Client
	ctx      context.Context
	exchange *exchange
	writable bool
	history  *history

	queue     []*tarnpb.Op // to go with the next request
	queueSize int
	written   map[rowName]*tarnpb.Op // the last PUT or DELETE of each row
	tables    map[string]bool        // opened by this transaction
	wrote     bool
	err       error // once set, every call returns it
}

type rowName struct{ table, key string }

// history is what a transaction's attempts have taught.
type history struct {
	missedTable bool // a table that the client knew of was gone
}

// Update runs fn in a transaction, and commits if fn returns nil. It runs fn
// again after a conflict or the loss of a node, so fn should have no other effect.
func (c *Client) Update(ctx context.Context, fn func(*Tx) error) error {
	return c.transact(ctx, true, fn)
}

// View is Update for a function that only reads.
func (c *Client) View(ctx context.Context, fn func(*Tx) error) error {
	return c.transact(ctx, false, fn)
}

func (c *Client) transact(ctx context.Context, writable bool, fn func(*Tx) error) error {
	var (
		h       history
		verdict error // fn's own error, which is no reason to try again
	)
	attempt := func(s *session) error {
		x := s.begin()
		defer func() { x.end() }()
		for {
			tx := &Tx{client: c, ctx: ctx, exchange: x, writable: writable, history: &h}
			verdict = fn(tx)
			switch err := tx.finish(verdict); {
			case errors.Is(err, errRestarted):
			case errors.Is(err, rpc.ErrAborted), errors.Is(err, rpc.ErrLaneClosed):
				x.end()
				x = s.begin()
			case verdict != nil && errors.Is(verdict, err) && !transient(err):
				return nil // fn has passed the failure on, perhaps with more words
			default:
				return err
			}
		}
	}
	if err := c.call(ctx, attempt); err != nil {
		return err
	}
	return verdict
}

// errRestarted says that the node has opened the transaction afresh.
var errRestarted = fmt.Errorf("%w", rpc.ErrAborted)

func transient(err error) bool {
	return errors.Is(err, errs.ErrUnavailable) || errors.Is(err, errs.ErrOverloaded)
}

// finish commits, unless the function's verdict is an error. Even that stands
// only if all that the function was told is true.
func (tx *Tx) finish(verdict error) (err error) {
	defer func() { tx.err = errs.ErrTxDone }()
	if tx.err != nil {
		return tx.err
	}
	if verdict != nil {
		if tx.queue = slices.DeleteFunc(tx.queue, rpc.Writes); len(tx.queue) > 0 {
			_, err = tx.send(tarnpb.Request_END_NOT_YET)
		}
	} else if tx.exchange.open || len(tx.queue) > 0 {
		_, err = tx.send(tarnpb.Request_END_COMMIT)
	}
	return err
}

// usable returns the error, if any, that keeps op from being part of the transaction.
func (tx *Tx) usable(op *tarnpb.Op) error {
	if tx.err != nil {
		return tx.err
	}
	if err := check(op); err != nil {
		return err
	}
	if rpc.Writes(op) && !tx.writable {
		return fmt.Errorf("%w: use Update", errs.ErrReadOnly)
	}
	return nil
}

// later queues an op whose result does not matter.
func (tx *Tx) later(op *tarnpb.Op) (err error) {
	if tx.queueSize > maxQueueSize {
		_, err = tx.send(tarnpb.Request_END_NOT_YET)
	}
	tx.enqueue(op)
	return err
}

func (tx *Tx) enqueue(op *tarnpb.Op) {
	tx.queue = append(tx.queue, op)
	tx.queueSize += rpc.OpSize(op)
	tx.wrote = tx.wrote || rpc.Writes(op) && !op.ForUpdate
}

// now sends op after the queued ones, and returns its result.
func (tx *Tx) now(op *tarnpb.Op) (*tarnpb.Result, error) {
	if err := tx.usable(op); err != nil {
		return nil, err
	}
	tx.enqueue(op)
	response, err := tx.send(tarnpb.Request_END_NOT_YET)
	if err != nil {
		return nil, err
	}
	return response.Results[len(response.Results)-1], nil
}

// send empties the queue into one request.
func (tx *Tx) send(end tarnpb.Request_End) (response *tarnpb.Response, err error) {
	request := &tarnpb.Request{Ops: tx.queue, End: end, ReadOnly: !tx.writable}
	tx.queue, tx.queueSize = nil, 0
	if end == tarnpb.Request_END_COMMIT && tx.wrote {
		response, err = tx.client.commit(tx.ctx, tx.exchange, request)
	} else {
		response, err = tx.exchange.ask(tx.ctx, request)
	}
	switch {
	case response.GetRestart():
		err = errRestarted
	case errors.Is(err, errs.ErrNoTable) && !tx.history.missedTable:
		tx.history.missedTable, err = true, rpc.ErrAborted
	}
	tx.err = err
	return response, err
}
