// Package txn runs transactions on pages: it gathers their writes, commits
// them, and retries those that a deadlock aborts.
package txn

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tarn-db/tarn/coherency"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
)

// The terms that a transaction shares with the cache beneath it.
type (
	Access      = coherency.Access
	Use         = coherency.Use
	Change      = coherency.Change
	NoRoomError = coherency.NoRoomError
)

// ErrRefused is the error of a lock.Done read that may not wait. Run does not retry it.
var ErrRefused = coherency.ErrRefused

// The uses of an access.
const (
	Counted   = coherency.Counted
	Uncounted = coherency.Uncounted
	Streaming = coherency.Streaming
)

// usualWrites is the room that a transaction's list of writes starts with.
const usualWrites = 6

// Tx is one attempt at a transaction. It belongs to one goroutine.
type Tx struct {
	m        *Manager
	ctx      context.Context
	writable bool
	locks    *coherency.Txn    // nil once it has ended
	writes   []coherency.Write // in page order

	// err is what ended the attempt. It sticks, so that a caller who ignores it commits nothing.
	err error
}

// Context returns the context that Run was given.
func (tx *Tx) Context() context.Context { return tx.ctx }

func (tx *Tx) usable() error {
	if tx.err == nil && tx.locks == nil {
		return errs.ErrTxDone
	}
	return tx.err
}

func (tx *Tx) check(a Access) error {
	switch {
	case tx.err != nil || tx.locks == nil:
		return tx.usable()
	case a.Mode == lock.Write && !tx.writable:
		return errs.ErrReadOnly
	case a.Page >= tx.m.Pages():
		return tx.m.lookForGrowth(a.Page)
	}
	return nil
}

// Read locks a record, and shows the committed body of its page, without the
// transaction's own writes. Only what the lock covers is sure to be committed
// and to stay as it is. see runs under the page's latch: it copies out, and calls nothing.
func (tx *Tx) Read(a Access, see func(body []byte)) error {
	if err := tx.check(a); err != nil {
		return err
	}
	tx.err = tx.locks.Read(a, see)
	return tx.err
}

// Prefetch takes locks and loads their pages side by side. It counts no access.
func (tx *Tx) Prefetch(accesses []Access) error {
	for _, a := range accesses {
		if err := tx.check(a); err != nil {
			return err
		}
	}
	if len(accesses) > 0 {
		tx.err = tx.locks.Prefetch(accesses)
	}
	return tx.usable()
}

// Holds reports whether the transaction has a lock that covers the given one.
func (tx *Tx) Holds(id page.ID, r lock.Record, m lock.Mode) bool {
	return tx.locks != nil && tx.locks.Holds(id, r, m)
}

// Write sets what the commit will do to a page, in records that the transaction
// has locked for writing. It replaces any earlier change of that page; nil withdraws it.
func (tx *Tx) Write(id page.ID, c Change) error {
	if err := tx.check(Access{Page: id, Mode: lock.Write}); err != nil {
		return err
	}
	switch i, found := tx.findWrite(id); {
	case found && c == nil:
		tx.writes = slices.Delete(tx.writes, i, i+1)
	case found:
		tx.writes[i].Change = c
	case c != nil:
		if tx.err = tx.m.checkWriteCount(len(tx.writes) + 1); tx.err != nil {
			return tx.err
		}
		if tx.writes == nil {
			tx.writes = make([]coherency.Write, 0, usualWrites)
		}
		tx.writes = slices.Insert(tx.writes, i, coherency.Write{Page: id, Change: c})
	}
	return tx.err
}

func (tx *Tx) findWrite(id page.ID) (index int, found bool) {
	return slices.BinarySearchFunc(tx.writes, id, func(w coherency.Write, id page.ID) int { return cmp.Compare(w.Page, id) })
}

// Change returns what the commit will do to a page, or nil.
func (tx *Tx) Change(id page.ID) Change {
	if len(tx.writes) > 0 {
		if i, found := tx.findWrite(id); found {
			return tx.writes[i].Change
		}
	}
	return nil
}

// Written counts the pages that the commit will change.
func (tx *Tx) Written() int { return len(tx.writes) }

// WrittenPages lists, in order, the pages that the commit will change.
func (tx *Tx) WrittenPages() []page.ID {
	pages := make([]page.ID, len(tx.writes))
	for i, w := range tx.writes {
		pages[i] = w.Page
	}
	return pages
}

// Confirm returns nil if all that the transaction has read is still covered by
// its locks (F8). It must precede showing that to anyone before the transaction ends.
func (tx *Tx) Confirm() error {
	if err := tx.usable(); err != nil {
		return err
	}
	tx.err = tx.m.confirmReads(tx.ctx)
	return tx.err
}

// Commit makes the writes durable and ends the transaction. After a
// *NoRoomError it is still open and unchanged.
func (tx *Tx) Commit() error {
	if err := tx.usable(); err != nil {
		return err
	}
	err := tx.commit()
	if err == nil {
		tx.m.link.Stats.Add(stats.Commits, 1)
		tx.end()
	} else if noRoom := (*NoRoomError)(nil); !errors.As(err, &noRoom) {
		tx.err = err
	}
	return err
}

func (tx *Tx) commit() error {
	m := tx.m
	if len(tx.writes) == 0 {
		return m.confirmReads(tx.ctx)
	}
	if tx.ctx.Err() != nil {
		return context.Cause(tx.ctx)
	}
	end, err := tx.locks.Commit(tx.writes)
	if err != nil {
		return err
	}
	if end == 0 { // the writes changed nothing
		return m.confirmReads(tx.ctx)
	}
	began := m.link.Runtime.Now()
	err = m.log.Force(tx.ctx, end)
	m.link.Stats.Waited(stats.WaitLogFlush, m.link.Runtime.Now()-began)
	if err == nil {
		return nil
	}
	// The locks hide the changes until they are durable, and for good if they never are (L1).
	locks := tx.locks
	tx.locks = nil
	m.link.Runtime.Go(func() {
		if m.log.Force(context.Background(), end) == nil {
			locks.End()
		}
	})
	m.link.Stats.Add(stats.UnknownCommits, 1)
	return &UnknownError{CommitID{m.link.Incarnation, end - 1}, err}
}

func (tx *Tx) end() {
	if tx.locks != nil {
		tx.locks.End()
		tx.locks = nil
	}
}
