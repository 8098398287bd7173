package client

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Op is one step of a transaction that [Client.Do] sends in a single request.
// It holds its own copy of the key and the value.
type Op struct{ op *tarnpb.Op }

func newOp(kind tarnpb.Op_Kind, table string, key, value []byte) *tarnpb.Op {
	// A cancelled call returns while its request may still be waiting to be sent.
	return &tarnpb.Op{Kind: kind, Table: table, Key: bytes.Clone(key), Value: bytes.Clone(value)}
}

// Get reads a row.
func Get(table string, key []byte) Op { return Op{newOp(tarnpb.Op_GET, table, key, nil)} }

// Put writes a row. The table must exist.
func Put(table string, key, value []byte) Op { return Op{newOp(tarnpb.Op_PUT, table, key, value)} }

// Delete removes a row, if there is one.
func Delete(table string, key []byte) Op { return Op{newOp(tarnpb.Op_DELETE, table, key, nil)} }

// Add adds to a counter: a row that holds a signed big-endian integer of 8 bytes,
// or no row, which counts as 0. Its result is the sum.
func Add(table string, key []byte, delta int64) Op {
	op := newOp(tarnpb.Op_ADD, table, key, nil)
	op.Delta = delta
	return Op{op}
}

// IfVersion fails the transaction with ErrConditionFailed unless the row has
// the version that an earlier Result gave. Version 0 means that there is no row.
func IfVersion(table string, key []byte, version uint64) Op {
	op := newOp(tarnpb.Op_IF_VERSION, table, key, nil)
	op.Version = version
	return Op{op}
}

// IfValue fails the transaction with ErrConditionFailed unless the row exists
// and has the value.
func IfValue(table string, key, value []byte) Op {
	return Op{newOp(tarnpb.Op_IF_VALUE, table, key, value)}
}

// EnsureTable creates a table unless it exists.
func EnsureTable(table string) Op { return Op{newOp(tarnpb.Op_CREATE_TABLE, table, nil, nil)} }

// Result is what a Get or an Add found.
type Result struct {
	Found   bool
	Value   []byte
	Version uint64 // 0 if there is no row, or this transaction wrote it
}

// Counter returns the value as a counter, or 0 if it is none.
func (r Result) Counter() int64 {
	if len(r.Value) != 8 {
		return 0
	}
	return int64(binary.BigEndian.Uint64(r.Value))
}

// Do runs ops in order as one transaction, in one round trip, and returns a
// result for each. If one fails, none has an effect.
func (c *Client) Do(ctx context.Context, ops ...Op) ([]Result, error) {
	steps := make([]*tarnpb.Op, len(ops))
	for i, op := range ops {
		steps[i] = op.op
	}
	response, err := c.execute(ctx, steps, false)
	if err != nil {
		return nil, err
	}
	if response == nil {
		return nil, ErrResultsLost
	}
	results := make([]Result, len(ops))
	for i, result := range response.Results {
		results[i] = Result{Found: result.Found, Value: result.Value, Version: result.Version}
	}
	return results, nil
}

// execute sends ops as one transaction. The response is nil if it committed and its results were lost.
func (c *Client) execute(ctx context.Context, ops []*tarnpb.Op, caching bool) (response *tarnpb.Response, err error) {
	writes := false
	for _, op := range ops {
		if err := check(op); err != nil {
			return nil, err
		}
		writes = writes || rpc.Writes(op)
	}
	if writes && c.cache != nil {
		defer c.cache.forgetWrites(ops)
	}
	attempt := func(s *session) (err error) {
		x := s.begin()
		defer x.end()
		request := &tarnpb.Request{Ops: ops, End: tarnpb.Request_END_COMMIT, Caching: caching}
		if writes {
			response, err = c.commit(ctx, x, request)
		} else {
			response, err = x.ask(ctx, request)
		}
		return err
	}
	for {
		if err := c.call(ctx, attempt); !errors.Is(err, rpc.ErrLaneClosed) {
			return response, err
		}
	}
}

// check refuses an op that cannot be sent or that no node would take.
func check(op *tarnpb.Op) error {
	switch {
	case op == nil:
		return fmt.Errorf("%w: an Op must come from Get, Put or their like", errs.ErrInvalid)
	case !utf8.ValidString(op.Table):
		return fmt.Errorf("%w: table name %q is not UTF-8", errs.ErrInvalid, op.Table)
	case len(op.Key) == 0 && rpc.HasKey(op):
		return fmt.Errorf("%w: the key is empty", errs.ErrInvalid)
	case len(op.Key) > rpc.MaxKey:
		return fmt.Errorf("%w: a key of %d bytes, and the limit is %d", errs.ErrTooLarge, len(op.Key), rpc.MaxKey)
	case len(op.Value) > rpc.MaxValue:
		return fmt.Errorf("%w: the value is over the limit of %d bytes; store it as a blob", errs.ErrTooLarge, rpc.MaxValue)
	}
	return nil
}

// Get returns the value of a row, or ErrNotFound.
func (c *Client) Get(ctx context.Context, table string, key []byte) ([]byte, error) {
	results, err := c.Do(ctx, Get(table, key))
	if err != nil {
		return nil, err
	}
	return valueOf(results[0].Found, results[0].Value)
}

// Put writes a row. It creates the table if there is none.
func (c *Client) Put(ctx context.Context, table string, key, value []byte) error {
	_, err := c.Do(ctx, EnsureTable(table), Put(table, key, value))
	return err
}

// Delete removes a row. A missing row is no error.
func (c *Client) Delete(ctx context.Context, table string, key []byte) error {
	_, err := c.Do(ctx, Delete(table, key))
	return err
}
