package server

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	maxScanPage = 1 << 20 // bytes of rows, after which a scan's result ends
	counterSize = 8
)

// apply runs the ops of one request.
func (x *transaction) apply(tx *table.Tx, request *tarnpb.Request) (*tarnpb.Response, error) {
	ops := request.Ops
	results := make([]tarnpb.Result, len(ops))
	response := &tarnpb.Response{Results: make([]*tarnpb.Result, len(ops))}
	for i := range results {
		response.Results[i] = &results[i]
	}
	prefetched, stale := 0, false
	for i, op := range ops {
		result := &results[i]
		if stale && !validates(op) {
			continue // the transaction is lost, but its next attempt can use all the fresh rows
		}
		var err error
		if i >= prefetched && !stale {
			var n int
			n, err = prefetch(tx, ops[i:])
			prefetched = i + n
		}
		if err == nil {
			err = x.applyOp(tx, request, op, result)
		}
		if err == nil {
			err = x.reserveResult(result)
		}
		stale = stale || result.Stale
		if stale && errors.Is(err, errs.ErrTooLarge) { // the client still learns that the row is stale
			result.Value, result.Cacheable = nil, false
		} else if err != nil {
			return nil, err
		}
	}
	if stale {
		return response, errStale
	}
	return response, nil
}

func (x *transaction) applyOp(tx *table.Tx, request *tarnpb.Request, op *tarnpb.Op, result *tarnpb.Result) error {
	switch op.Kind {
	case tarnpb.Op_KIND_UNSPECIFIED:
		return fmt.Errorf("%w: an op has no kind", errs.ErrInvalid)
	case tarnpb.Op_LIST_TABLES:
		names, err := tx.Tables()
		for _, name := range names {
			result.Rows = append(result.Rows, &tarnpb.Row{Key: []byte(name)})
		}
		return err
	case tarnpb.Op_FIND_TABLE, tarnpb.Op_CREATE_TABLE, tarnpb.Op_DROP_TABLE:
		return applyToCatalog(tx, op, result)
	}
	t, err := tx.Table(op.Table)
	if err != nil {
		return err
	}
	if err := applyToTable(t, op, result); err != nil {
		return err
	}
	if request.Caching && t.Watched() {
		x.caches.offer(request.Hold, op, result)
	}
	return nil
}

func applyToCatalog(tx *table.Tx, op *tarnpb.Op, result *tarnpb.Result) error {
	_, err := tx.Table(op.Table)
	if result.Found = err == nil; !result.Found && !errors.Is(err, errs.ErrNoTable) {
		return err
	}
	switch {
	case op.Kind == tarnpb.Op_CREATE_TABLE && !result.Found:
		_, err = tx.CreateTable(op.Table)
		return err
	case op.Kind == tarnpb.Op_DROP_TABLE && result.Found:
		return tx.DropTable(op.Table)
	}
	return nil
}

func applyToTable(t *table.Table, op *tarnpb.Op, result *tarnpb.Result) error {
	switch op.Kind {
	case tarnpb.Op_IF_TABLE, tarnpb.Op_INTEND: // prefetch has taken the place in the queue
		return nil
	case tarnpb.Op_GET:
		err := get(t, op.Key, op.ForUpdate, result)
		if op.Version != 0 && op.Version == result.Version {
			result.Value = nil
		}
		return err
	case tarnpb.Op_PUT:
		return t.Put(op.Key, op.Value)
	case tarnpb.Op_DELETE:
		return t.Delete(op.Key)
	case tarnpb.Op_ADD:
		return add(t, op, result)
	case tarnpb.Op_SCAN:
		return scan(t, op, result)
	case tarnpb.Op_IF_VERSION:
		version, err := t.Version(op.Key, lockMode(op))
		if err == nil && version != op.Version {
			return fmt.Errorf("%w: row %.64q of table %q has version %d, not %d", errs.ErrConditionFailed, op.Key, op.Table, version, op.Version)
		}
		return err
	case tarnpb.Op_IF_VALUE:
		var row tarnpb.Result
		err := get(t, op.Key, op.ForUpdate, &row)
		if err == nil && (!row.Found || !bytes.Equal(row.Value, op.Value)) {
			return fmt.Errorf("%w: row %.64q of table %q does not have the expected value", errs.ErrConditionFailed, op.Key, op.Table)
		}
		return err
	case tarnpb.Op_VALIDATE, tarnpb.Op_READ_DONE:
		return validate(t, op, result)
	case tarnpb.Op_LOCK:
		_, err := t.Version(op.Key, lockMode(op))
		return err
	}
	return fmt.Errorf("%w: this node does not know ops of kind %d", errs.ErrInvalid, op.Kind)
}

func get(t *table.Table, key []byte, forUpdate bool, result *tarnpb.Result) (err error) {
	if forUpdate {
		result.Value, result.Version, err = t.GetForUpdate(key)
	} else {
		result.Value, result.Version, err = t.Get(key)
	}
	if result.Found = err == nil; errors.Is(err, errs.ErrNotFound) {
		return nil
	}
	return err
}

func add(t *table.Table, op *tarnpb.Op, result *tarnpb.Result) error {
	if err := get(t, op.Key, true, result); err != nil {
		return err
	}
	var count int64
	if result.Found {
		if len(result.Value) != counterSize {
			return fmt.Errorf("%w: row %.64q of table %q has %d bytes, and a counter has %d", errs.ErrInvalid, op.Key, op.Table, len(result.Value), counterSize)
		}
		count = int64(binary.BigEndian.Uint64(result.Value))
	}
	sum := count + op.Delta
	if (sum > count) != (op.Delta > 0) {
		return fmt.Errorf("%w: counter %.64q of table %q would overflow", errs.ErrInvalid, op.Key, op.Table)
	}
	result.Found, result.Version = true, 0
	result.Value = binary.BigEndian.AppendUint64(result.Value[:0], uint64(sum))
	return t.Put(op.Key, result.Value)
}

func scan(t *table.Table, op *tarnpb.Op, result *tarnpb.Result) error {
	r := op.Range
	limit, size := int(min(cmp.Or(r.GetLimit(), rpc.MaxPageRows), rpc.MaxPageRows)), 0
	return t.Scan(table.Range{
		Start: r.GetStart(), End: r.GetEnd(), Prefix: r.GetPrefix(),
		Reverse: r.GetReverse(), KeysOnly: r.GetKeysOnly(), ForUpdate: op.ForUpdate,
	}, func(found table.Row) bool {
		row := &tarnpb.Row{Key: bytes.Clone(found.Key), Value: bytes.Clone(found.Value), Version: found.Version}
		result.Rows = append(result.Rows, row)
		size += rpc.RowSize(row)
		result.More = len(result.Rows) == limit || size >= maxScanPage
		return !result.More
	})
}
