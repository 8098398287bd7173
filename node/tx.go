package node

import (
	"context"

	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/table"
)

// Tx is a strictly serializable transaction. It, and the tables and record
// files that it opens, are for one goroutine and only until its function returns.
type Tx struct {
	tables *table.Tx
	files  *record.Directory
}

// Update runs fn in a transaction, and commits it durably if fn returns nil.
// Otherwise, or if fn panics, nothing is changed.
//
// After a deadlock or a failure in the cluster fn is run again, so it should
// have no effects outside the transaction. An error that matches
// ErrOutcomeUnknown is the only one after which the commit may have happened.
func (n *Node) Update(ctx context.Context, fn func(*Tx) error) error { return n.run(ctx, true, fn) }

// View is Update for a transaction that only reads.
func (n *Node) View(ctx context.Context, fn func(*Tx) error) error { return n.run(ctx, false, fn) }

func (n *Node) run(ctx context.Context, writable bool, fn func(*Tx) error) error {
	return n.host.Run(ctx, writable, func(tx *table.Tx) error {
		return fn(&Tx{tables: tx, files: n.host.Records()})
	})
}

// Table opens a table. The error matches ErrNoTable if there is none of that name.
func (tx *Tx) Table(name string) (*Table, error) { return wrapTable(tx.tables.Table(name)) }

// CreateTable makes an empty table. The error matches ErrExists if there is one
// of that name. A name is up to 255 bytes of UTF-8 without control characters.
func (tx *Tx) CreateTable(name string) (*Table, error) { return wrapTable(tx.tables.CreateTable(name)) }

// EnsureTable opens a table, and makes it first if there is none of that name.
func (tx *Tx) EnsureTable(name string) (*Table, error) { return wrapTable(tx.tables.EnsureTable(name)) }

// DropTable deletes a table with all its rows.
func (tx *Tx) DropTable(name string) error { return tx.tables.DropTable(name) }

// Tables returns the names of the tables, in order.
func (tx *Tx) Tables() ([]string, error) { return tx.tables.Tables() }
