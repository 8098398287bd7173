// Package callback is the nodes' side of O2PL-I: a client's copy of a row is
// recalled before the row changes, so the client can read it unchecked.
//
// A client has a hold on one node, under a lease, and that node notes each copy
// while the row is locked. A node with holds is listed in a system table, and
// renews leases only after seeing itself there. A committer, with its rows
// locked, asks each listed node to recall them. If one does not answer, the
// committer marks it as revoked, outwaits its clients' leases and removes it.
package callback

import (
	"context"
	"errors"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
)

const (
	// Lease is the longest that a silent client delays a writer.
	Lease = 2 * time.Second
	// granted is what clients are told, in case their clocks run slow.
	granted = Lease * 9 / 10

	holdersTable = "holders"
)

// holder is a row of the list. Its id is random and never comes back. Its value
// is the node's address, or empty once it is revoked.
type holder struct{ id, addr string }

func (h holder) revoked() bool { return h.addr == "" }

func readList(tx *table.Tx) (found []holder, err error) {
	holders, err := tx.SystemTable(holdersTable)
	if errors.Is(err, errs.ErrNoTable) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	err = holders.Scan(table.Range{}, func(row table.Row) bool {
		found = append(found, holder{string(row.Key), string(row.Value)})
		return true
	})
	return found, err
}

// list is the table of holders, in transactions of its own.
type list struct{ run table.Runner }

func (l list) all(ctx context.Context) (found []holder, err error) {
	err = l.run(ctx, false, func(tx *table.Tx) (err error) {
		found, err = readList(tx)
		return err
	})
	return found, err
}

func (l list) change(ctx context.Context, fn func(*table.Table) error) error {
	return l.run(ctx, true, func(tx *table.Tx) error {
		holders, err := tx.SystemTable(holdersTable)
		if err != nil {
			return err
		}
		return fn(holders)
	})
}

func (l list) add(ctx context.Context, h holder) error {
	return l.change(ctx, func(holders *table.Table) error { return holders.Put([]byte(h.id), []byte(h.addr)) })
}

func (l list) revoke(ctx context.Context, id string) (listed bool, err error) {
	err = l.change(ctx, func(holders *table.Table) error {
		version, err := holders.Version([]byte(id), lock.Write)
		listed = version != 0
		if !listed {
			return err
		}
		return holders.Put([]byte(id), nil)
	})
	return listed, err
}

func (l list) remove(ctx context.Context, id string) error {
	return l.change(ctx, func(holders *table.Table) error { return holders.Delete([]byte(id)) })
}

// expel ends the leases of a holder's clients without its help.
func (l list) expel(ctx context.Context, h holder) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !h.revoked() {
		// A holder leaves the list only when its leases are over.
		if listed, err := l.revoke(ctx, h.id); err != nil || !listed {
			return err
		}
	}
	if !sched.Sleep(ctx, sched.System{}, Lease) {
		return context.Cause(ctx)
	}
	return l.remove(ctx, h.id)
}
