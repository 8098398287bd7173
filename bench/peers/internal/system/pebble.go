package system

import (
	"bytes"
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/size"
)

const (
	// pebbleRowSize is what a counter takes of an uncompressed table.
	pebbleRowSize  = 20
	rowLocks       = 1 << 16
	pebbleMemTable = 16 * size.MiB
)

// pebbleDB is Pebble with synced batches. Pebble has no transactions. Reads are
// left without isolation, and writers lock their rows so that no update is lost.
type pebbleDB struct {
	db    *pebble.DB
	locks [rowLocks]sync.Mutex
}

// quiet drops Pebble's routine news.
type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}

func (p *pebbleDB) start(ctx context.Context, c Config) (err error) {
	cache := c.cache(pebbleRowSize)
	options := &pebble.Options{
		MemTableSize: uint64(min(max(cache/4, 256*size.KiB), pebbleMemTable)), Logger: quiet{pebble.DefaultLogger},
		FormatMajorVersion: pebble.FormatNewest,
	}
	options.CacheSize = cache + 2*int64(options.MemTableSize) // Pebble charges its memtables to the cache
	for i := range options.Levels {
		options.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
		options.Levels[i].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	}
	if p.db, err = pebble.Open(c.Dir, options); err != nil {
		return err
	}
	for rows := range c.Batches {
		batch := p.db.NewBatch()
		for _, row := range rows {
			err = errors.Join(err, batch.Set(row.Key, row.Value, nil))
		}
		if err = errors.Join(err, batch.Commit(pebble.NoSync), batch.Close()); err != nil {
			return err
		}
	}
	return p.db.Compact(ctx, []byte{0}, []byte{0xff}, true)
}

func (p *pebbleDB) Transact(_ context.Context, t workload.Txn) error {
	held := make([]uint64, 0, 16)
	for _, a := range t.Accesses {
		if a.Update {
			held = append(held, RowNumber(a)%rowLocks)
		}
	}
	slices.Sort(held)
	for _, lock := range slices.Compact(held) {
		p.locks[lock].Lock()
		defer p.locks[lock].Unlock()
	}

	batch := p.db.NewBatch()
	defer batch.Close()
	var key, sum [8]byte
	for _, a := range t.Accesses {
		value, closer, err := p.db.Get(encode(key[:], RowNumber(a)))
		if err != nil {
			return err
		}
		if a.Update {
			err = batch.Set(key[:], plusOne(sum[:], value), nil)
		}
		if err = errors.Join(err, closer.Close()); err != nil {
			return err
		}
	}
	if batch.Empty() {
		return nil
	}
	return batch.Commit(pebble.Sync)
}

func (p *pebbleDB) Get(_ context.Context, _ int, key []byte) ([]byte, error) {
	value, closer, err := p.db.Get(key)
	if err != nil {
		return nil, err
	}
	defer closer.Close()
	return bytes.Clone(value), nil
}

func (p *pebbleDB) Put(_ context.Context, _ int, key, value []byte) error {
	return p.db.Set(key, value, pebble.Sync)
}

func (p *pebbleDB) Scan(_ context.Context, _ int, from []byte, limit int, visit Visitor) error {
	rows, err := p.db.NewIter(nil)
	if err != nil {
		return err
	}
	more := atMost(limit, visit)
	for rows.SeekGE(from); rows.Valid() && more(rows.Key(), rows.Value()); {
		rows.Next()
	}
	return rows.Close()
}

func (p *pebbleDB) Audit(ctx context.Context, visit Visitor) error {
	return p.Scan(ctx, 0, []byte{0}, math.MaxInt, visit)
}

func (p *pebbleDB) Close() error {
	if p.db == nil {
		return nil
	}
	return p.db.Close()
}
