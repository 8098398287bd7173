package load

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

// batchRows is the size of a batch of counters while loading.
const batchRows = 20_000

// Counters is rows of 16 bytes: a number as the key, and as the value how often the row has been updated.
type Counters struct {
	acknowledged []atomic.Uint32 // by row
	streams      uint64          // of transactions so far; each has its own seed
}

// NewCounters returns that many counters, all zero.
func NewCounters(rows int) *Counters { return &Counters{acknowledged: make([]atomic.Uint32, rows)} }

// Describe fills in what a system is to be loaded with.
func (c *Counters) Describe(config *system.Config) {
	config.Rows, config.Counters = len(c.acknowledged), true
	config.Batches = func(yield func([]system.Row) bool) {
		zero := make([]byte, 8)
		for first := 0; first < len(c.acknowledged); first += batchRows {
			batch := make([]system.Row, min(batchRows, len(c.acknowledged)-first))
			keys := make([]byte, 0, 8*len(batch))
			for i := range batch {
				keys = binary.BigEndian.AppendUint64(keys, uint64(first+i))
				batch[i] = system.Row{Key: keys[8*i:], Value: zero}
			}
			if !yield(batch) {
				return
			}
		}
	}
}

// Check compares every row with the updates that were acknowledged.
func (c *Counters) Check(ctx context.Context, s system.System) error {
	var wrong error
	row := 0
	err := s.Audit(ctx, func(key, value []byte) {
		switch {
		case wrong != nil:
		case row == len(c.acknowledged) || len(key) != 8 || len(value) != 8 || binary.BigEndian.Uint64(key) != uint64(row):
			wrong = fmt.Errorf("row %x = %x stands in the place of row %d", key, value, row)
		case binary.BigEndian.Uint64(value) != uint64(c.acknowledged[row].Load()):
			wrong = fmt.Errorf("row %d shows %d updates, but %d were acknowledged", row, binary.BigEndian.Uint64(value), c.acknowledged[row].Load())
		}
		row++
	})
	return verdict(err, wrong, row, len(c.acknowledged))
}

// verdict sums up an audit that found rows and should have found want.
func verdict(auditErr, wrong error, rows, want int) error {
	switch {
	case auditErr != nil:
		return auditErr
	case wrong == nil && rows != want:
		return fmt.Errorf("there are %d rows, and there should be %d", rows, want)
	}
	return wrong
}

// Paper returns clients that run the paper's workload. It fills in the spec's Pages and Seed.
func (c *Counters) Paper(s system.System, spec workload.Spec, count int) []Op {
	spec.Pages = len(c.acknowledged) / workload.RecordsPerPage
	clients := make([]Op, count)
	for i := range clients {
		c.streams++
		spec.Seed = c.streams
		source := spec.Stream()
		clients[i] = func(ctx context.Context) error { return c.transact(ctx, s, source.Next()) }
	}
	return clients
}

// PeerReads returns one client that reads a row of each page in turn on a trio's reader.
func (c *Counters) PeerReads(s system.System) []Op {
	row := 0
	return []Op{func(ctx context.Context) error {
		row = (row + workload.RecordsPerPage) % len(c.acknowledged) // further than a page of Tarn's reaches
		return c.transact(ctx, s, workload.Txn{Node: system.Reader, Accesses: []workload.Access{system.AccessTo(row)}})
	}}
}

// LoneCommits returns one client that keeps updating a row on each of three pages of a trio's holder.
func (c *Counters) LoneCommits(s system.System) []Op {
	t := workload.Txn{Node: system.Holder, Accesses: []workload.Access{{Page: 0, Update: true}, {Page: 1, Update: true}, {Page: 2, Update: true}}}
	return []Op{func(ctx context.Context) error { return c.transact(ctx, s, t) }}
}

func (c *Counters) transact(ctx context.Context, s system.System, t workload.Txn) error {
	if err := s.Transact(ctx, t); err != nil {
		return err
	}
	for _, a := range t.Accesses {
		if a.Update {
			c.acknowledged[system.RowNumber(a)].Add(1)
		}
	}
	return nil
}
