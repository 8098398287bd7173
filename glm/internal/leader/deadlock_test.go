package leader

import (
	"slices"
	"testing"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/wire"
)

func (c *court) aborted() (victims []lock.Txn) {
	for _, l := range c.outbox {
		if abort, ok := l.Message.(*wire.Abort); ok {
			victims = append(victims, abort.Txn)
		}
	}
	return victims
}

// A search that finds nothing leaves no trace. So the test plants a cycle behind
// the leader's back, and any search from then on shows as an Abort.
func TestBulkLoadSearchesForDeadlocksOnlyAtANewBlocker(t *testing.T) {
	const requests = 3000
	c := newCourt()
	for slot := range members {
		c.say(slot, &wire.Report{})
	}
	ask := func(txn lock.Txn, record lock.Record, mode lock.Mode) {
		c.say(txn.Slot(), &wire.Lock{Page: 7, Held: wire.Held{Txn: txn, Record: record, Mode: mode}})
	}
	scanner, reader := lock.NewTxn(1, 0), lock.NewTxn(2, 1)
	loaders := []lock.Txn{lock.NewTxn(3, 2), lock.NewTxn(4, 3), lock.NewTxn(5, 4)}
	const readersRecord = requests
	ask(scanner, lock.Whole, lock.Read)
	ask(reader, readersRecord, lock.Read)

	for i := range requests {
		if i == len(loaders) { // each has met the scanner by now
			c.waiter(scanner).local = loaders
		}
		ask(loaders[i%len(loaders)], lock.Record(i), lock.Write)
	}
	if victims := c.aborted(); len(victims) > 0 {
		t.Fatalf("requests behind a known blocker started %d searches", len(victims))
	}

	ask(loaders[0], readersRecord, lock.Write)
	if victims := c.aborted(); !slices.Equal(victims, loaders[:1]) {
		t.Fatalf("a request behind a new blocker aborted %v, want %v", victims, loaders[:1])
	}
}
