package client

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	// firstPageRows is small, since a scan locks all that it fetches. Pages then grow.
	firstPageRows = 32
	// maxKnownTables bounds the names that a client remembers.
	maxKnownTables = 4096
)

// Table is a table as one transaction sees it. Keys take 1 byte to 1 KiB, and
// values up to 1 MiB.
type Table struct {
	tx   *Tx
	name string
}

// Table opens a table, or returns ErrNoTable.
func (tx *Tx) Table(name string) (*Table, error) {
	if tx.err != nil {
		return nil, tx.err
	}
	switch {
	case tx.tables[name]: // open already
	case !tx.history.missedTable && tx.client.knows(name):
		// Assuming that it is still there saves a round trip. If not, the transaction starts again.
		if err := tx.later(&tarnpb.Op{Kind: tarnpb.Op_IF_TABLE, Table: name}); err != nil {
			return nil, err
		}
	default:
		result, err := tx.now(&tarnpb.Op{Kind: tarnpb.Op_FIND_TABLE, Table: name})
		if err != nil {
			return nil, err
		}
		tx.client.remember(name, result.Found)
		if !result.Found {
			return nil, fmt.Errorf("%w: %q", errs.ErrNoTable, name)
		}
	}
	return tx.opened(name), nil
}

// CreateTable makes an empty table, or returns ErrExists.
func (tx *Tx) CreateTable(name string) (*Table, error) {
	result, err := tx.now(&tarnpb.Op{Kind: tarnpb.Op_CREATE_TABLE, Table: name})
	if err != nil {
		return nil, err
	}
	if result.Found {
		return nil, fmt.Errorf("table %q %w", name, errs.ErrExists)
	}
	return tx.opened(name), nil
}

// EnsureTable opens a table, and creates it if there is none.
func (tx *Tx) EnsureTable(name string) (*Table, error) {
	t, err := tx.Table(name)
	if errors.Is(err, errs.ErrNoTable) {
		return tx.CreateTable(name)
	}
	return t, err
}

// DropTable removes a table with its rows, or returns ErrNoTable.
func (tx *Tx) DropTable(name string) error {
	result, err := tx.now(&tarnpb.Op{Kind: tarnpb.Op_DROP_TABLE, Table: name})
	if err != nil {
		return err
	}
	tx.client.remember(name, false)
	delete(tx.tables, name)
	if result.Found && tx.cached.uses(name) {
		tx.cached.dropped = true
	}
	for row := range tx.written {
		if row.table == name {
			delete(tx.written, row)
		}
	}
	if !result.Found {
		return fmt.Errorf("%w: %q", errs.ErrNoTable, name)
	}
	return nil
}

// Tables returns the names of all tables, sorted.
func (tx *Tx) Tables() ([]string, error) {
	result, err := tx.now(&tarnpb.Op{Kind: tarnpb.Op_LIST_TABLES})
	var names []string
	for _, row := range result.GetRows() {
		names = append(names, string(row.Key))
	}
	return names, err
}

func (tx *Tx) opened(name string) *Table {
	if tx.tables == nil {
		tx.tables = map[string]bool{}
	}
	tx.tables[name] = true
	return &Table{tx, name}
}

func (c *Client) knows(table string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.tables[table]
}

func (c *Client) remember(table string, exists bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.tables) >= maxKnownTables {
		clear(c.tables)
	}
	c.tables[table] = exists
}

// Get returns the value of a row, or ErrNotFound. The value is the caller's.
func (t *Table) Get(key []byte) ([]byte, error) { return t.get(key, false) }

// GetForUpdate is Get for a row that the transaction may go on to write. It
// takes the write lock at once, so that two such transactions take turns
// instead of deadlocking.
func (t *Table) GetForUpdate(key []byte) ([]byte, error) { return t.get(key, true) }

func (t *Table) get(key []byte, forUpdate bool) ([]byte, error) {
	op := newOp(tarnpb.Op_GET, t.name, key, nil)
	op.ForUpdate = forUpdate
	if own := t.tx.written[nameOf(op)]; own != nil && t.tx.err == nil {
		return valueOf(own.Kind == tarnpb.Op_PUT, bytes.Clone(own.Value))
	}
	if t.tx.cached.uses(t.name) {
		return t.tx.cached.get(op)
	}
	result, err := t.tx.now(op)
	if err != nil {
		return nil, err
	}
	return valueOf(result.Found, result.Value)
}

func valueOf(found bool, value []byte) ([]byte, error) {
	if !found {
		return nil, errs.ErrNotFound
	}
	return value, nil
}

// Put writes a row. It copies the key and the value.
func (t *Table) Put(key, value []byte) error {
	return t.tx.write(newOp(tarnpb.Op_PUT, t.name, key, value))
}

// Delete removes a row. A missing row is no error.
func (t *Table) Delete(key []byte) error {
	return t.tx.write(newOp(tarnpb.Op_DELETE, t.name, key, nil))
}

// Range selects keys in bytewise order. The zero Range is the whole table.
type Range struct {
	Start   []byte // the lowest key, included
	End     []byte // the key above the highest, excluded; empty for no bound
	Prefix  []byte // only keys that begin with it
	Reverse bool   // highest key first
	Limit   int    // the most rows to visit, if above zero; no more are fetched
}

// Scan calls visit for each row in r until it returns false. Rows are fetched a
// page ahead, so visit may miss its own writes to rows that are still to come.
func (t *Table) Scan(r Range, visit func(key, value []byte) (more bool)) error {
	start, end, prefix := bytes.Clone(r.Start), bytes.Clone(r.End), bytes.Clone(r.Prefix)
	left, pageRows := math.MaxInt, firstPageRows
	if r.Limit > 0 {
		left, pageRows = r.Limit, rpc.MaxPageRows
	}
	for ; ; pageRows = min(4*pageRows, rpc.MaxPageRows) {
		page := &tarnpb.Range{Start: start, End: end, Prefix: prefix, Reverse: r.Reverse, Limit: uint32(min(pageRows, left))}
		result, err := t.tx.now(&tarnpb.Op{Kind: tarnpb.Op_SCAN, Table: t.name, Range: page})
		if err != nil || len(result.Rows) == 0 {
			return err
		}
		last := bytes.Clone(result.Rows[len(result.Rows)-1].Key) // visit may change the original
		if r.Reverse {
			end = last
		} else {
			start = append(last, 0) // the very next key
		}
		for _, row := range result.Rows {
			if !visit(row.Key, row.Value) {
				return nil
			}
		}
		if left -= len(result.Rows); left <= 0 || !result.More {
			return nil
		}
	}
}
