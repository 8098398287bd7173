package trial

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

// A record starts with the number of times that it has been updated.
const recordSize = 16

func updatesOf(record []byte) uint64 { return binary.BigEndian.Uint64(record) }
func countUpdate(record []byte)      { binary.BigEndian.PutUint64(record, updatesOf(record)+1) }

// ledger counts the acknowledged updates of each record. It is safe for concurrent use.
type ledger struct {
	mu      sync.Mutex
	updates map[uint64]uint64 // by recordNumber
}

func recordNumber(a workload.Access) uint64 {
	return a.Page*workload.RecordsPerPage + uint64(a.Record)
}

func (l *ledger) add(t workload.Txn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.updates == nil {
		l.updates = map[uint64]uint64{}
	}
	for _, a := range t.Accesses {
		if a.Update {
			l.updates[recordNumber(a)]++
		}
	}
}

// check compares one record with the ledger, once all transactions have ended.
func (l *ledger) check(number uint64, record []byte) error {
	if found, want := updatesOf(record), l.updates[number]; found != want {
		return fmt.Errorf("the data check failed: record %d shows %d updates, but %d were acknowledged", number, found, want)
	}
	return nil
}

// checkPage compares the records of one page, which lie side by side.
func (l *ledger) checkPage(page uint64, records []byte) error {
	for i := range workload.RecordsPerPage {
		if err := l.check(recordNumber(workload.Access{Page: page, Record: i}), records[i*recordSize:]); err != nil {
			return err
		}
	}
	return nil
}
