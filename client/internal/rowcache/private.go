package rowcache

import (
	"bytes"
	"time"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/tarn-db/tarn/internal/rowid"
)

const (
	// rowOverhead is about what the heap spends on a copy besides its bytes.
	rowOverhead = 192
	// bytesPerCounter gives ristretto some ten frequency counters for a small row.
	bytesPerCounter = 32
)

// private is a shelf in this process's heap.
type private struct {
	rows *ristretto.Cache[uint64, *Row]
}

// NewPrivate returns a cache of about size bytes.
func NewPrivate(size int64) (*Cache, error) {
	rows, err := ristretto.NewCache(&ristretto.Config[uint64, *Row]{
		MaxCost: size, NumCounters: size / bytesPerCounter, BufferItems: 64, IgnoreInternalCost: true,
	})
	if err != nil {
		return nil, err
	}
	return &Cache{ledger: new(ledger), shelf: private{rows}}, nil
}

// spread mixes an ID one to one. Ristretto shards by the low byte, which in an ID is no hash.
func spread(id rowid.ID) uint64 { return uint64(id ^ id>>32) }

func (p private) get(id rowid.ID) (Row, bool) {
	stored, ok := p.rows.Get(spread(id))
	if !ok {
		return Row{}, false
	}
	row := *stored
	row.Value = bytes.Clone(row.Value)
	return row, true
}

func (p private) version(id rowid.ID) (uint64, bool) {
	if _, ok := p.rows.GetTTL(spread(id)); !ok { // unlike Get, this makes no absent row look popular
		return 0, false
	}
	stored, ok := p.rows.Get(spread(id))
	if !ok {
		return 0, false
	}
	return stored.Version, true
}

func (p private) put(id rowid.ID, row Row) {
	row.Key, row.Value = bytes.Clone(row.Key), bytes.Clone(row.Value)
	p.rows.Set(spread(id), &row, int64(rowOverhead+len(row.Key)+len(row.Value)))
	// A Set that was still queued when the shelf is unlocked could outlive a later remove.
	p.rows.Wait()
}

func (p private) remove(id rowid.ID) { p.rows.Del(spread(id)) }

func (p private) ids() (ids []rowid.ID) {
	p.rows.IterValues(func(row *Row) (stop bool) {
		ids = append(ids, rowid.Of(row.Table, row.Key))
		return false
	})
	return ids
}

func (p private) clear()                  { p.rows.Clear() }
func (p private) lock(time.Duration) bool { return true }
func (p private) unlock()                 {}
func (p private) close()                  { p.rows.Close() }
