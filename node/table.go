package node

import "github.com/tarn-db/tarn/internal/table"

// Table is a table as one transaction sees it. Keys take 1 byte to 1 KiB, and
// values up to 1 MiB.
type Table struct{ rows *table.Table }

func wrapTable(t *table.Table, err error) (*Table, error) {
	if err != nil {
		return nil, err
	}
	return &Table{t}, nil
}

// Get returns the value of a row, or ErrNotFound. The value is the caller's.
func (t *Table) Get(key []byte) ([]byte, error) {
	value, _, err := t.rows.Get(key)
	return value, err
}

// GetForUpdate is Get for a row that the transaction may go on to write. Two
// transactions that both Get a row and then Put it deadlock, and one has to
// start again; with GetForUpdate the second simply waits.
func (t *Table) GetForUpdate(key []byte) ([]byte, error) {
	value, _, err := t.rows.GetForUpdate(key)
	return value, err
}

// Put writes a row. It copies the key and the value.
func (t *Table) Put(key, value []byte) error { return t.rows.Put(key, value) }

// Delete removes a row. A missing row is no error.
func (t *Table) Delete(key []byte) error { return t.rows.Delete(key) }

// Range selects keys in bytewise order. The zero Range is the whole table.
type Range struct {
	Start   []byte // the lowest key, included
	End     []byte // the key above the highest, excluded; empty for no bound
	Prefix  []byte // only keys that begin with it
	Reverse bool   // highest key first
	Limit   int    // the most rows to visit, if above zero
}

// Scan calls visit for each row in r until it returns false. The key and the
// value are valid only during the call. Visit may use the transaction, but may
// miss its own writes to rows that are still to come.
func (t *Table) Scan(r Range, visit func(key, value []byte) (more bool)) error {
	visited := 0
	return t.rows.Scan(table.Range{Start: r.Start, End: r.End, Prefix: r.Prefix, Reverse: r.Reverse}, func(row table.Row) bool {
		visited++
		return visit(row.Key, row.Value) && visited != r.Limit
	})
}
