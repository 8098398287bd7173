package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
	"github.com/tarn-db/tarn/internal/txn"
)

var errRolledBack = fmt.Errorf("%w: the client rolled it back", errs.ErrTxDone)

// transaction is a client's transaction on this node, over all its attempts.
type transaction struct {
	*tables
	ctx context.Context

	// An interactive transaction also has these.
	cancel   context.CancelCauseFunc
	reply    func(*tarnpb.Response) error
	requests <-chan *tarnpb.Request

	requestBytes int // of this attempt's requests, whose writes the node holds
	resultBytes  int // of the response being built or sent
}

// serve runs the transaction from its first request, and returns the response
// to the last. With errStale that response has the fresh rows.
func (x *transaction) serve(request *tarnpb.Request) (response *tarnpb.Response, err error) {
	writable := !request.ReadOnly &&
		(request.End != tarnpb.Request_END_COMMIT || request.Receipt != nil || slices.ContainsFunc(request.Ops, rpc.Writes))
	answered := false // the client has seen results of the present attempt
	err = x.run(x.ctx, writable, func(tx *table.Tx) (err error) {
		x.release()
		if answered && request != nil {
			request, err = x.converse(&tarnpb.Response{Restart: true})
			answered = false
		}
		for request != nil {
			if err := x.reserveRequest(request); err != nil {
				return err
			}
			if response, err = x.apply(tx, request); err != nil {
				return err
			}
			if request.End == tarnpb.Request_END_COMMIT {
				return x.commit(tx, request, response)
			}
			if err := tx.Space().Confirm(); err != nil {
				return err
			}
			request, err = x.converse(response)
			answered = true
		}
		x.cancel(err) // whatever else has gone wrong, there is no point in another attempt
		return context.Cause(x.ctx)
	})
	if errors.Is(err, txn.ErrRefused) {
		response, err = x.refresh(request)
	}
	return response, withCause(x.ctx, err)
}

// refresh answers a request whose READ_DONE was refused. It waits for the
// writers that were in the way, so that the next attempt starts from their rows.
func (x *transaction) refresh(refused *tarnpb.Request) (response *tarnpb.Response, err error) {
	checks := &tarnpb.Request{Caching: refused.Caching}
	for _, op := range refused.Ops {
		check := &tarnpb.Op{Kind: tarnpb.Op_FIND_TABLE, Table: op.Table} // keeps the results in their places
		if validates(op) {
			check.Kind, check.Key, check.Version = tarnpb.Op_VALIDATE, op.Key, op.Version
		}
		checks.Ops = append(checks.Ops, check)
	}
	err = x.run(x.ctx, false, func(tx *table.Tx) (err error) {
		x.releaseResults()
		response, err = x.apply(tx, checks)
		return err
	})
	return response, cmp.Or(err, errStale)
}

func (x *transaction) commit(tx *table.Tx, request *tarnpb.Request, response *tarnpb.Response) error {
	if request.Receipt != nil {
		if err := storeReceipt(tx, request.Receipt, response); err != nil {
			return err
		}
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	if request.Caching {
		tellVersions(tx, request, response)
	}
	return nil
}

// converse sends a response, if there is one, and waits for the next request.
func (x *transaction) converse(response *tarnpb.Response) (*tarnpb.Request, error) {
	limit := x.config.Limits.Idle
	idle := time.AfterFunc(limit, func() {
		x.cancel(fmt.Errorf("%w: it was idle for %v; do slow work outside transactions", errs.ErrTxDone, limit))
	})
	defer idle.Stop()
	if response != nil {
		if err := x.reply(response); err != nil {
			return nil, err
		}
		x.releaseResults()
	}
	select {
	case request, ok := <-x.requests:
		if !ok || request.End == tarnpb.Request_END_ROLLBACK {
			return nil, errRolledBack
		}
		return request, nil
	case <-x.ctx.Done():
		return nil, context.Cause(x.ctx)
	}
}

// reserveRequest accounts for a request until the attempt ends.
func (x *transaction) reserveRequest(request *tarnpb.Request) error {
	size := rpc.RequestSize(request)
	if size > rpc.MaxPayload {
		return fmt.Errorf("%w: a request of %d bytes, and the limit is %d; send several", errs.ErrTooLarge, size, rpc.MaxPayload)
	}
	if limit := x.config.Limits.TransactionSize; x.requestBytes+size > limit {
		return fmt.Errorf("%w: the transaction's requests are over the limit of %d bytes; use several transactions", errs.ErrTooLarge, limit)
	}
	err := x.gate.reserve(size)
	if err == nil {
		x.requestBytes += size
	}
	return err
}

// reserveResult accounts for a result until its response has been handed over.
func (x *transaction) reserveResult(result *tarnpb.Result) error {
	size := rpc.ResultSize(result)
	if x.resultBytes+size > rpc.MaxPayload {
		return fmt.Errorf("%w: the results of one request are over the limit of %d bytes; read less at a time", errs.ErrTooLarge, rpc.MaxPayload)
	}
	err := x.gate.reserve(size)
	if err == nil {
		x.resultBytes += size
	}
	return err
}

func (x *transaction) releaseResults() {
	x.gate.release(x.resultBytes)
	x.resultBytes = 0
}

func (x *transaction) release() {
	x.gate.release(x.requestBytes + x.resultBytes)
	x.requestBytes, x.resultBytes = 0, 0
}

// failure is the response that tells a Multiplex client of err.
func failure(response *tarnpb.Response, err error) *tarnpb.Response {
	if !errors.Is(err, errStale) {
		response = new(tarnpb.Response)
	}
	response.Failure = rpc.ToFailure(err)
	return response
}
