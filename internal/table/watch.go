package table

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/txn"
)

// Announce has f called in each transaction that is about to commit changes to
// a watched table, with those rows locked. It may write more, to system tables.
// Announce must be called before the first Run.
func (s *Store) Announce(f func(*Tx) error) { s.announce = f }

// Watch marks a table as watched until it is dropped. It waits for all
// transactions that have the table open, so every later commit knows.
func (tx *Tx) Watch(name string) error {
	t, err := tx.Table(name)
	if err != nil || t.watched {
		return err
	}
	if _, err := tx.open(t.entry, lock.Write); err != nil {
		return err
	}
	t.watched = true
	return tx.orBreak(tx.catalog.Put(t.key(), t.encode()))
}

// Watched reports whether changes to the table are announced.
func (t *Table) Watched() bool { return t.watched }

func (tx *Tx) changesWatched() bool {
	return slices.ContainsFunc(tx.changes, func(c *leafChange) bool { return c.table.watched }) ||
		slices.ContainsFunc(tx.dropped, (*Table).Watched)
}

// Detour is an error with which an announcer rolls the transaction back, to do
// something that must not be done while locks are held. Unless that fails, the
// transaction then runs again.
type Detour func(context.Context, Runner) error

func (Detour) Error() string { return "the commit needs a detour" }

// OptionalTable is SystemTable for rows that the caller can do without. Should
// they not fit on the volume, the transaction runs again and gets nil here.
func (tx *Tx) OptionalTable(name string) (*Table, error) {
	if tx.cramped {
		return nil, nil
	}
	tx.optional = true
	t, err := tx.SystemTable(name)
	if err == nil {
		t.optional = true
	}
	return t, err
}

// runAnnounced is run, with the further attempts that an announcer can need.
func (s *Store) runAnnounced(ctx context.Context, writable bool, fn func(*Tx) error) (*Tx, error) {
	for cramped := false; ; {
		tx, err := s.run(ctx, writable, func(tx *Tx) error { tx.cramped = cramped; return fn(tx) })
		if err == nil || tx == nil || tx.state == committed {
			return tx, err
		}
		switch detour, isDetour := errors.AsType[Detour](err); {
		case isDetour:
			if err := detour(ctx, s.Run); err != nil {
				return tx, txn.Incidental(err)
			}
		case errors.Is(err, errs.ErrVolumeFull) && tx.optional:
			cramped = true
		default:
			return tx, err
		}
	}
}

// Change is a row that a transaction changed, or with a nil Key a table that it dropped.
type Change struct {
	Table    string
	Watched  bool // the table is
	Key      []byte
	Replaced uint64 // the row's version before, or 0
	Version  uint64
	Deleted  bool
}

// Changes yields what the transaction does to users' tables, drops first.
// The new versions are 0 until it has committed.
func (tx *Tx) Changes() iter.Seq[Change] {
	return func(yield func(Change) bool) {
		for _, t := range tx.dropped {
			if !yield(Change{Table: t.name, Watched: t.watched, Deleted: true}) {
				return
			}
		}
		for _, c := range tx.changes {
			if c.table.class != userClass {
				continue
			}
			for _, e := range c.edits {
				if !yield(Change{Table: c.table.name, Watched: c.table.watched, Key: e.key, Replaced: e.was.version, Version: c.version, Deleted: e.deleted}) {
					return
				}
			}
		}
	}
}
