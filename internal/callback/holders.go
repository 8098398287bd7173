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

// list is the table of holders. Its transactions touch nothing else, so a
// committer can run them while it holds locks.
type list struct{ run table.Runner }

func (l list) with(ctx context.Context, writable bool, fn func(*table.Table) error) error {
	err := l.run(ctx, writable, func(tx *table.Tx) error {
		holders, err := tx.SystemTable(holdersTable)
		if err != nil {
			return err
		}
		return fn(holders)
	})
	switch {
	case errors.Is(err, errs.ErrNoTable):
		return nil
	case errors.Is(err, errs.ErrOutcomeUnknown): // which must not pass for the outcome of the caller's commit
		return errors.Join(errs.ErrUnavailable, errors.New(err.Error()))
	}
	return err
}

func (l list) all(ctx context.Context) (found []holder, err error) {
	err = l.with(ctx, false, func(holders *table.Table) error {
		found = nil
		return holders.Scan(table.Range{}, func(row table.Row) bool {
			found = append(found, holder{string(row.Key), string(row.Value)})
			return true
		})
	})
	return found, err
}

func (l list) add(ctx context.Context, h holder) error {
	return l.with(ctx, true, func(holders *table.Table) error { return holders.Put([]byte(h.id), []byte(h.addr)) })
}

func (l list) revoke(ctx context.Context, id string) (listed bool, err error) {
	err = l.with(ctx, true, func(holders *table.Table) error {
		version, err := holders.Version([]byte(id), lock.Write)
		if listed = version != 0; !listed {
			return err
		}
		return holders.Put([]byte(id), nil)
	})
	return listed, err
}

func (l list) remove(ctx context.Context, id string) error {
	return l.with(ctx, true, func(holders *table.Table) error { return holders.Delete([]byte(id)) })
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
