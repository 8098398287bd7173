package sim

import (
	"context"
	"fmt"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/txn"
)

// barePages puts a few records straight on each page, far enough apart for a tear to part them.
type barePages struct{ records int }

const (
	recordsPerPage = 4
	recordSpacing  = 1000
)

func (b barePages) pages() int                { return (b.records + recordsPerPage - 1) / recordsPerPage }
func (b barePages) open(m *txn.Manager) store { return pageStore{m} }

func (b barePages) check(s *recovery.Snapshot, newest func(int) uint32) error {
	for record := range b.records {
		image, err := s.Page(accessOf(record, false).Page)
		if err != nil {
			return err
		}
		if got := cellOf(slotOf(image.Body(), record)); got.version != newest(record) {
			return fmt.Errorf("record %d has version %d on the volume, not %d", record, got.version, newest(record))
		}
	}
	return nil
}

func accessOf(record int, update bool) txn.Access {
	return txn.Access{Page: page.ID(record / recordsPerPage), Record: lock.Record(record), Mode: modeOf(update)}
}

func slotOf(body []byte, record int) []byte { return body[record%recordsPerPage*recordSpacing:] }

type pageStore struct{ m *txn.Manager }

func (s pageStore) run(ctx context.Context, writable bool, fn func(records) error) error {
	return s.m.Run(ctx, writable, func(tx *txn.Tx) error { return fn(pageRecords{tx, map[page.ID]cellWrites{}}) })
}

type pageRecords struct {
	tx     *txn.Tx
	writes map[page.ID]cellWrites
}

type cellWrites []observation

func (ws cellWrites) Apply(body []byte) bool {
	for _, w := range ws {
		copy(slotOf(body, w.record), w.bytes())
	}
	return true
}

func (p pageRecords) prefetch(steps []step) error {
	var accesses []txn.Access
	for _, s := range steps {
		a := accessOf(s.first, s.update)
		switch {
		case s.deferred && s.update:
			a.When = lock.Later
		case s.deferred:
			a.When = lock.Done
		}
		accesses = append(accesses, a)
	}
	return p.tx.Prefetch(accesses)
}

func (p pageRecords) read(first, last int, forUpdate bool) (cells []cell, err error) {
	for record := first; record <= last && err == nil; record++ {
		a := accessOf(record, forUpdate)
		if first < last {
			a.Record = lock.Whole
		}
		err = p.tx.Read(a, func(body []byte) { cells = append(cells, cellOf(slotOf(body, record))) })
	}
	return cells, err
}

func (p pageRecords) write(record int, c cell) error {
	a := accessOf(record, true)
	if err := p.tx.Read(a, func([]byte) {}); err != nil {
		return err
	}
	p.writes[a.Page] = append(p.writes[a.Page], observation{record, c})
	return p.tx.Write(a.Page, p.writes[a.Page])
}
