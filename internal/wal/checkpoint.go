package wal

import (
	"context"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
)

// Due delivers a value when the log needs a checkpoint. Until then no page is
// written for the log's sake (L5).
func (l *Log) Due() <-chan struct{} { return l.due }

func (l *Log) ringIfDue() {
	if int(l.open-l.start) >= l.ring.blocks/2 || len(l.debts) >= maxDebts {
		l.due.Ring()
	}
}

// Written notes that a version of a page is on the disk.
func (l *Log) Written(id page.ID, lsn page.LSN) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.debts[id] <= lsn {
		delete(l.debts, id)
	}
}

// Cut begins a checkpoint: once the debts are settled, Truncate may drop the log before at.
func (l *Log) Cut() (at volume.Position, debts Debts) {
	l.mu.Lock()
	defer l.mu.Unlock()
	debts, l.debts = l.debts, Debts{}
	return l.open, debts
}

// Truncate frees the log before at, in the order that L3 sets.
func (l *Log) Truncate(ctx context.Context, at volume.Position) error {
	if err := l.Force(ctx, at); err != nil {
		return err
	}
	if err := l.slot.Checkpoint(at); err != nil {
		return err
	}
	l.stats.Add(stats.Checkpoints, 1)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.space.Release(int(at - l.start))
	l.start = at
	l.due.Silence() // it rang for the space just freed
	l.ringIfDue()
	return nil
}
