package server

import (
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// prefetch takes the leading ops that are each about one row, locks and loads
// those rows side by side, and returns how many ops it took.
func prefetch(tx *table.Tx, ops []*tarnpb.Op) (int, error) {
	if end := slices.IndexFunc(ops, func(op *tarnpb.Op) bool { return !rpc.HasKey(op) }); end >= 0 {
		ops = ops[:end]
	}
	if len(ops) == 0 || len(ops) == 1 && claimOf(ops[0]).when == lock.Now {
		return len(ops), nil
	}
	wants := make([]table.Want, 0, len(ops))
	// Writes go first, so that a row that is read and then written is locked once.
	for _, c := range [...]claim{{lock.Write, lock.Now}, {lock.Read, lock.Done}, {lock.Write, lock.Later}, {lock.Read, lock.Now}} {
		for _, op := range ops {
			if claimOf(op) != c {
				continue
			}
			t, err := tx.Table(op.Table)
			if err != nil {
				return 0, err
			}
			wants = append(wants, table.Want{Table: t, Key: op.Key, Mode: c.mode, When: c.when})
		}
	}
	return len(ops), tx.Prefetch(wants)
}

// claim is the lock that an op needs on its row.
type claim struct {
	mode lock.Mode
	when lock.When
}

func claimOf(op *tarnpb.Op) claim {
	switch op.Kind {
	case tarnpb.Op_READ_DONE:
		return claim{lock.Read, lock.Done}
	case tarnpb.Op_INTEND:
		return claim{lock.Write, lock.Later}
	}
	return claim{lockMode(op), lock.Now}
}

func lockMode(op *tarnpb.Op) lock.Mode {
	if rpc.Writes(op) {
		return lock.Write
	}
	return lock.Read
}
