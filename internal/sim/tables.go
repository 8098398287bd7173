package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/bits"

	"github.com/tarn-db/tarn/internal/check"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/txn"
)

// tableRows keeps each record as a row of a table, beside one companion row
// for each low bit that is set in its version. Updates thus insert and delete,
// and a scan that meets a phantom or misses a row disagrees with itself. Long
// keys and values of changing length make leaves and inner pages split often.
type tableRows struct{ records int }

const (
	companions = 3
	tableName  = "records"
	keyPadding = 300
)

func (tableRows) pages() int                { return 600 }
func (tableRows) open(m *txn.Manager) store { return tableStore{table.NewStore(m)} }

func (t tableRows) check(s *recovery.Snapshot, newest func(int) uint32) error {
	var rows uint64
	for record := range t.records {
		rows += uint64(rowsOf(newest(record)))
	}
	report := check.Run(s, page.ID(t.pages()), page.MinSize, nil)
	if len(report.Problems) > 0 || report.Rows != rows {
		return fmt.Errorf("the volume has %d rows, where %d were committed, and these problems: %q", report.Rows, rows, report.Problems)
	}
	return nil
}

func rowsOf(version uint32) int {
	return int(min(version, 1)) + bits.OnesCount32(version%(1<<companions))
}

// keyOf returns the key of a record's own row, 0, or of a companion.
func keyOf(record, row int) []byte { return append(make([]byte, keyPadding), byte(record), byte(row)) }

// valueOf is now and then too long for a leaf.
func valueOf(c cell) []byte {
	return bytes.Repeat(c.bytes(), []int{1, 20, 60, 5, 100, 1, 600}[int(c.writer)%7])
}

type tableStore struct{ *table.Store }

func (s tableStore) run(ctx context.Context, writable bool, fn func(records) error) error {
	return s.Run(ctx, writable, func(tx *table.Tx) error {
		open := tx.Table
		if writable {
			open = tx.EnsureTable
		}
		t, err := open(tableName)
		if err != nil && !errors.Is(err, errs.ErrNoTable) {
			return err
		}
		return fn(tableRecords{tx, t})
	})
}

type tableRecords struct {
	tx    *table.Tx
	table *table.Table // nil until some transaction has written
}

func (t tableRecords) prefetch(steps []step) error {
	var keys []table.Want
	for _, s := range steps {
		if t.table != nil {
			keys = append(keys, table.Want{Table: t.table, Key: keyOf(s.first, 0), Mode: modeOf(s.update)})
		}
	}
	return t.tx.Prefetch(keys)
}

func (t tableRecords) read(first, last int, forUpdate bool) ([]cell, error) {
	cells := make([]cell, last-first+1)
	if t.table == nil {
		return cells, nil
	}
	if first < last {
		return cells, t.scan(first, cells)
	}
	get := t.table.Get
	if forUpdate {
		get = t.table.GetForUpdate
	}
	value, _, err := get(keyOf(first, 0))
	if errors.Is(err, errs.ErrNotFound) {
		return cells, nil
	} else if err != nil {
		return nil, err
	}
	if cells[0] = cellOf(value); !bytes.Equal(value, valueOf(cells[0])) {
		return nil, fmt.Errorf("record %d has a mixed value", first)
	}
	return cells, nil
}

func (t tableRecords) scan(first int, cells []cell) error {
	rows := make([]int, len(cells))
	span := table.Range{Start: keyOf(first, 0), End: keyOf(first+len(cells), 0), Reverse: first%2 == 1}
	if err := t.table.Scan(span, func(row table.Row) bool {
		i := int(row.Key[keyPadding]) - first
		if rows[i]++; row.Key[keyPadding+1] == 0 {
			cells[i] = cellOf(row.Value)
		}
		return true
	}); err != nil {
		return err
	}
	for i, c := range cells {
		if rows[i] != rowsOf(c.version) {
			return fmt.Errorf("a scan found %d rows of record %d at version %d", rows[i], first+i, c.version)
		}
	}
	return nil
}

func (t tableRecords) write(record int, c cell) error {
	err := t.table.Put(keyOf(record, 0), valueOf(c))
	for i := 0; i < companions && err == nil; i++ {
		if c.version&(1<<i) != 0 {
			err = t.table.Put(keyOf(record, i+1), nil)
		} else {
			err = t.table.Delete(keyOf(record, i+1))
		}
	}
	return err
}
