package table

import (
	"context"
	"errors"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// maxContested bounds Tx.contested.
const maxContested = 64

// Tx is one attempt at a transaction. It is for one goroutine at a time.
type Tx struct {
	store      *Store
	space      space.Tx
	writable   bool
	reclaiming bool // dropped tables were being freed when it began
	optional   bool // it has opened an OptionalTable
	cramped    bool // an earlier attempt opened one, and found the volume full
	state      txState
	broken     error // of a step that stopped halfway, so that nothing may commit

	catalog  Table
	first    Table            // the first table opened, which thus needs no allocation
	opened   map[entry]*Table // the others
	dropped  []*Table
	changes  []*leafChange
	pending  int       // bytes in the changes
	reshaped []page.ID // inner pages whose hints the commit outdates

	// contested has the keys that earlier attempts were aborted for wanting to
	// write. Reading one takes the write lock at once, since two readers that
	// both go on to write always deadlock.
	contested []keyHash
}

type txState uint8

const (
	open txState = iota
	committed
	failed
)

// Context returns the context that the transaction runs under.
func (tx *Tx) Context() context.Context { return tx.space.Context() }

// Writable reports whether the transaction may write.
func (tx *Tx) Writable() bool { return tx.writable }

// Slot is the member's slot, which no other live member has.
func (tx *Tx) Slot() int { return tx.store.txns.Slot() }

// Space gives access to pages, for structures other than tables.
func (tx *Tx) Space() *space.Tx { return &tx.space }

// Permit returns an error unless the transaction is open and may take locks of that mode.
func (tx *Tx) Permit(mode lock.Mode) error {
	switch {
	case tx.state != open:
		return errs.ErrTxDone
	case mode == lock.Write && !tx.writable:
		return errs.ErrReadOnly
	}
	return nil
}

func (tx *Tx) end() {
	if tx.state == open {
		tx.state = failed
	}
	tx.space.End()
}

// orBreak keeps the transaction from committing if err is not nil.
func (tx *Tx) orBreak(err error) error {
	if tx.broken == nil {
		tx.broken = err
	}
	return err
}

// Want is a key that the transaction is about to read or write.
type Want struct {
	Table *Table
	Key   []byte
	Mode  lock.Mode
	When  lock.When
}

// Prefetch locks keys and loads their leaves side by side, so that they share one wait.
func (tx *Tx) Prefetch(keys []Want) error {
	accesses := make([]txn.Access, 0, len(keys))
	for _, w := range keys {
		if err := w.Table.permit(w.Key, w.Mode); err != nil {
			return err
		}
		p, found, err := w.Table.descend(target{key: w.Key}, 0, byHints)
		if err != nil {
			return err
		}
		if found {
			a := w.Table.access(p, intent{record: hashOf(w.Key).record(), mode: w.Mode})
			a.When = w.When
			accesses = append(accesses, a)
		}
	}
	return tx.space.Prefetch(accesses)
}

// Commit ends the transaction, whether it succeeds or not.
func (tx *Tx) Commit() error {
	if tx.broken != nil {
		return tx.broken
	}
	if tx.state != open {
		return errs.ErrTxDone
	}
	if err := tx.orBreak(tx.commit()); err != nil {
		tx.state = failed
		return err
	}
	tx.state = committed
	for _, p := range tx.reshaped {
		tx.store.hints.forget(p)
	}
	return nil
}

func (tx *Tx) commit() error {
	if len(tx.changes) == 0 {
		return tx.space.Commit()
	}
	if tx.store.announce != nil && tx.changesWatched() {
		if err := tx.store.announce(tx); err != nil {
			return err
		}
	}
	if err := tx.guardEpochs(); err != nil {
		return err
	}
	for _, c := range tx.changes {
		if err := c.stage(); err != nil {
			return err
		}
	}
	for {
		err := tx.space.Commit()
		if err == nil {
			return nil
		}
		full, ok := errors.AsType[*txn.NoRoomError](err)
		if !ok || tx.changeOf(full.Page) == nil {
			return err
		}
		if err := tx.changeOf(full.Page).rewrite(); err != nil {
			return err
		}
	}
}
