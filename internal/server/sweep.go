package server

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
)

const (
	laneLife      = time.Hour // since its last use
	sweepInterval = 10 * time.Minute
)

// sweepLanes closes the lanes of clients that have gone, whichever node they used.
func (t *tables) sweepLanes() {
	for sched.Sleep(t.ctx, sched.System{}, sweepInterval) {
		if err := t.sweep(t.ctx, time.Now().Add(-laneLife)); err != nil && t.ctx.Err() == nil {
			t.config.Logger.Warn("could not sweep old receipts", "error", err)
		}
	}
}

func (t *tables) sweep(ctx context.Context, unusedSince time.Time) error {
	isOld := func(r receipt) bool { return r.used < unusedSince.Unix() }
	for _, name := range laneTables {
		for from := []byte{0}; from != nil; {
			old, next, err := t.findLanes(ctx, name, from, isOld)
			if err == nil && len(old) > 0 {
				err = t.run(ctx, true, func(tx *table.Tx) error { return closeLanes(tx, old, isOld) })
			}
			if err != nil && !errors.Is(err, errs.ErrNoTable) {
				return err
			}
			from = next
		}
	}
	return nil
}

// findLanes looks at a few lanes of one table, and returns where to go on, if anywhere.
func (t *tables) findLanes(ctx context.Context, name string, from []byte, chosen func(receipt) bool) (found [][]byte, next []byte, err error) {
	err = t.run(ctx, false, func(tx *table.Tx) error {
		lanes, err := tx.SystemTable(name)
		if err != nil {
			return err
		}
		found, next = nil, nil
		seen := 0
		return lanes.Scan(table.Range{Start: from}, func(row table.Row) bool {
			if seen++; seen > rpc.MaxLanes {
				next = bytes.Clone(row.Key)
			} else if chosen(decodeReceipt(row.Value)) {
				found = append(found, bytes.Clone(row.Key))
			}
			return next == nil
		})
	})
	return found, next, err
}
