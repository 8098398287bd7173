package space

import (
	"context"
	"errors"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/txn"
)

// The gate is how writers and a backup keep in step. Each writer holds its lock
// shared while it commits, which under a lease costs no message. Its number
// rises when a backup begins or ends, and is odd while one runs.
type gateNumber uint64

func (n gateNumber) copying() bool { return n%2 == 1 }

var errOvertaken = errors.New("another backup has begun; run one at a time")

func lockGate(tx *txn.Tx, mode lock.Mode) (gateNumber, error) {
	n, err := lockNumber(tx, txn.Access{Page: gatePage, Record: recordGate, Mode: mode, Use: txn.Uncounted}, KindGate)
	return gateNumber(n), err
}

func setGate(tx *txn.Tx, n gateNumber) error {
	return tx.Write(gatePage, numberImage(KindGate, uint64(n)))
}

// passGate takes the gate's lock and, if a backup is running, has the commit
// mark the pages that it changes. Marks are cleared only with the gate shut.
func (tx *Tx) passGate() error {
	n, err := lockGate(tx.Tx, lock.Read)
	if err != nil || !n.copying() {
		return err
	}
	for _, p := range tx.WrittenPages() {
		marked := false
		marks := txn.Access{Page: extentOf(p).mapPage(), Record: recordMarks, Mode: lock.Read, Use: txn.Uncounted}
		err := tx.readMap(marks, func(m extentMap) { marked = m.changed().has(bitOf(p)) })
		if err != nil {
			return err
		}
		if !marked {
			c, err := tx.changeMap(extentOf(p))
			if err != nil {
				return err
			}
			c.changed.set(bitOf(p))
		}
	}
	return nil
}

// lockCopier takes the lock that a backup holds from start to end.
func lockCopier(tx *txn.Tx) error {
	return tx.Prefetch([]txn.Access{{Page: headerPage, Record: recordCopier, Mode: lock.Write, Use: txn.Uncounted}})
}

// EndOrphanedCopy spares writers the marking for a backup whose node has died.
// If a backup is alive, it waits for that one or times out.
func (s *Store) EndOrphanedCopy(ctx context.Context) error {
	var seen gateNumber
	err := s.txns.Run(ctx, false, func(tx *txn.Tx) (err error) {
		seen, err = lockGate(tx, lock.Read)
		return err
	})
	if err != nil || !seen.copying() {
		return err
	}
	if err := s.txns.Run(ctx, true, lockCopier); err != nil {
		return err
	}
	return s.endCopy(ctx, seen)
}

// endCopy ends the backup with that number, unless it is over.
func (s *Store) endCopy(ctx context.Context, n gateNumber) error {
	return s.txns.Run(ctx, true, func(tx *txn.Tx) error {
		if now, err := lockGate(tx, lock.Write); err != nil || now != n {
			return err
		}
		return setGate(tx, n+1)
	})
}
