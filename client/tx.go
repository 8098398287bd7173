package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// maxQueueSize is how many bytes of ops a transaction keeps back.
const maxQueueSize = 1 << 20

// errRestarted says that the node has opened the transaction afresh.
var errRestarted = fmt.Errorf("%w", rpc.ErrAborted)

// Tx is a transaction. It is valid until its function returns, on one goroutine.
//
// Writes stay in the client until the commit or a scan, so an error that only a
// node can find may come from a later call.
type Tx struct {
	client   *Client
	ctx      context.Context
	exchange *exchange
	writable bool
	history  *history
	cached   *cachedTx // nil without a row cache

	queue   []*tarnpb.Op           // to go with the next request
	writes  []*tarnpb.Op           // to go when the node needs them
	unsent  int                    // bytes in both
	written map[rowName]*tarnpb.Op // the last PUT or DELETE of each row
	tables  map[string]bool        // opened by this transaction
	changed bool                   // it has something to commit
	err     error                  // once set, every call returns it
}

type rowName struct{ table, key string }

func nameOf(op *tarnpb.Op) rowName { return rowName{op.Table, string(op.Key)} }

// history is what a transaction's attempts have taught.
type history struct {
	aborts      int
	missedTable bool     // a table that the client knew of was gone
	unwatched   []string // tables whose rows could not be cached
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

// transact keeps two errors apart. The verdict is what fn returned, and is no
// reason to try again. The other says what became of the attempt.
func (c *Client) transact(ctx context.Context, writable bool, fn func(*Tx) error) error {
	if c.cache != nil && c.cache.options.Protocol == O2PL {
		ctx = rpc.WithoutAffinity(ctx) // the hold is on one node
	}
	var h history
	var verdict error
	err := c.call(ctx, func(s *session) (err error) {
		x := s.begin()
		defer func() { x.end() }()
		for ; ; h.aborts++ {
			tx := &Tx{client: c, ctx: ctx, exchange: x, writable: writable, history: &h}
			verdict, err = tx.attempt(fn)
			switch {
			case errors.Is(err, errRestarted): // the exchange goes on
			case errors.Is(err, rpc.ErrAborted), errors.Is(err, rpc.ErrLaneClosed):
				x.end()
				x = s.begin()
			case verdict != nil && errors.Is(verdict, err) && !transient(err):
				return nil // fn has passed the failure on, perhaps with more words
			default:
				return err
			}
		}
	})
	if c.cache != nil {
		c.cache.learn(ctx, &h)
	}
	return cmp.Or(err, verdict)
}

func transient(err error) bool {
	return errors.Is(err, errs.ErrUnavailable) || errors.Is(err, errs.ErrOverloaded)
}

// attempt runs fn once, and commits unless fn's verdict is an error. Even that
// verdict stands only if all that fn was told is true.
func (tx *Tx) attempt(fn func(*Tx) error) (verdict, err error) {
	if cache := tx.client.cache; cache != nil {
		tx.cached = cache.begin(tx)
	}
	defer func() {
		tx.cached.release()
		tx.err = errs.ErrTxDone
	}()
	verdict = fn(tx)
	commits := verdict == nil
	switch {
	case tx.err != nil:
		err = tx.err
	case commits && tx.changed:
		err = tx.commit()
	case tx.cached.settled():
		// The hold vouches for all that was read.
	case len(tx.queue) > 0 && tx.changed:
		// Check the reads, and leave the writes to be rolled back.
		_, err = tx.send(tarnpb.Request_END_NOT_YET)
	case len(tx.queue) > 0, commits && tx.exchange.open:
		// Check the reads, and end a transaction that has written nothing.
		_, err = tx.send(tarnpb.Request_END_COMMIT)
	}
	return verdict, err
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
func (tx *Tx) later(op *tarnpb.Op) error {
	err := tx.makeRoom(op)
	tx.queue = append(tx.queue, op)
	return err
}

// write keeps a PUT or a DELETE back.
func (tx *Tx) write(op *tarnpb.Op) error {
	err := tx.usable(op)
	if err == nil && tx.cached.uses(op.Table) {
		err = tx.cached.willWrite(op)
	}
	if err == nil {
		err = tx.makeRoom(op)
	}
	if err != nil {
		return err
	}
	if tx.written == nil {
		tx.written = map[rowName]*tarnpb.Op{}
	}
	tx.writes = append(tx.writes, op)
	tx.written[nameOf(op)] = op
	tx.changed = true
	return nil
}

// makeRoom accounts for op, and first sends what was kept back if that is too much.
func (tx *Tx) makeRoom(op *tarnpb.Op) (err error) {
	if tx.unsent > maxQueueSize {
		tx.queueWrites()
		_, err = tx.send(tarnpb.Request_END_NOT_YET)
	}
	tx.unsent += rpc.OpSize(op)
	return err
}

// queueWrites has the writes go with the next request.
func (tx *Tx) queueWrites() {
	tx.queue = append(tx.queue, tx.writes...)
	tx.writes = nil
}

// now sends op after the queued ones, and returns its result.
func (tx *Tx) now(op *tarnpb.Op) (*tarnpb.Result, error) {
	if err := tx.usable(op); err != nil {
		return nil, err
	}
	switch op.Kind {
	case tarnpb.Op_SCAN:
		tx.queueWrites()
	case tarnpb.Op_CREATE_TABLE, tarnpb.Op_DROP_TABLE:
		tx.queueWrites()
		tx.changed = true
	}
	tx.queue = append(tx.queue, op)
	response, err := tx.send(tarnpb.Request_END_NOT_YET)
	if err != nil {
		return nil, err
	}
	return response.Results[len(response.Results)-1], nil
}

// request empties the queue.
func (tx *Tx) request(end tarnpb.Request_End) *tarnpb.Request {
	request := &tarnpb.Request{Ops: tx.queue, End: end, ReadOnly: !tx.writable}
	tx.queue = nil
	if len(tx.writes) == 0 {
		tx.unsent = 0
	}
	return request
}

func (tx *Tx) send(end tarnpb.Request_End) (*tarnpb.Response, error) {
	request := tx.request(end)
	ticket := tx.cached.prepare(request)
	if tx.writable && end == tarnpb.Request_END_NOT_YET {
		if err := tx.exchange.reserveLane(tx.ctx); err != nil {
			return nil, tx.note(err)
		}
	}
	response, err := tx.exchange.ask(tx.ctx, request)
	tx.cached.absorb(ticket, request, response)
	return response, tx.note(err)
}

func (tx *Tx) commit() error {
	tx.queueWrites()
	request := tx.request(tarnpb.Request_END_COMMIT)
	ticket := tx.cached.prepare(request)
	response, err := tx.client.commit(tx.ctx, tx.exchange, request)
	tx.cached.absorb(ticket, request, response)
	tx.cached.committed(ticket, request, response, err)
	return tx.note(err)
}

// note makes a request's error the transaction's. The first ErrNoTable counts as
// an abort: Table may have relied on memory, and the next attempt will ask.
func (tx *Tx) note(err error) error {
	if errors.Is(err, errs.ErrNoTable) && !tx.history.missedTable {
		tx.history.missedTable, err = true, rpc.ErrAborted
	}
	tx.err = err
	return err
}
