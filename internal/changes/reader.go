package changes

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
)

// chunksAtOnce bounds the locks that a reader holds against writers.
const chunksAtOnce = 32

// ErrForgotten means that the log no longer has all the changes asked for.
var ErrForgotten = errors.New("the change log has forgotten")

// Heads is the end of the log.
type Heads struct {
	Time   sched.Time // every commit that had finished by then is before Cursor
	Cursor rowid.Cursor
	chunks []chunk // by lane, like Cursor
}

// Reader reads the log for all of a node's clients.
type Reader struct {
	rt      sched.Runtime
	run     table.Runner
	reading *sched.Semaphore
	latest  atomic.Pointer[Heads]
}

// NewReader returns a reader that has read nothing yet.
func NewReader(rt sched.Runtime, run table.Runner) *Reader {
	return &Reader{rt: rt, run: run, reading: sched.NewSemaphore(rt, 1)}
}

// Heads returns the end of the log as of notBefore or later. Callers share readings.
func (r *Reader) Heads(ctx context.Context, notBefore sched.Time) (*Heads, error) {
	if heads := r.latest.Load(); heads != nil && heads.Time >= notBefore {
		return heads, nil
	}
	if _, err := r.reading.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer r.reading.Release(1)
	if heads := r.latest.Load(); heads != nil && heads.Time >= notBefore {
		return heads, nil
	}
	heads := &Heads{Time: r.rt.Now()}
	// A transaction for each slot, so that waiting for one slot holds up no other's writers.
	for slot := range rowid.Slots {
		err := r.run(ctx, false, func(tx *table.Tx) error { return heads.read(tx, slot) })
		if err != nil && !errors.Is(err, errs.ErrNoTable) {
			return nil, err
		}
	}
	r.latest.Store(heads)
	return heads, nil
}

func (h *Heads) read(tx *table.Tx, slot int) error {
	heads, err := tx.SystemTable(headsTable(slot))
	if err != nil {
		return err
	}
	return heads.Scan(table.Range{}, func(row table.Row) bool {
		lane := slot*rowid.Lanes + int(row.Key[0])
		for len(h.chunks) <= lane {
			h.chunks, h.Cursor = append(h.chunks, nil), append(h.Cursor, 0)
		}
		h.chunks[lane] = bytes.Clone(row.Value)
		h.Cursor[lane] = h.chunks[lane].count()
		return true
	})
}

// Since shows each change between a cursor and heads, in no useful order.
func (r *Reader) Since(ctx context.Context, since rowid.Cursor, heads *Heads, see func(rowid.Change)) error {
	for lane, end := range heads.Cursor {
		// A head still shows the end of the chunk before, where it has not been overwritten.
		next, inHead := since.At(lane), end-min(end, chunkChanges)
		for next < inHead {
			chunks, err := r.readRing(ctx, lane, next, inHead)
			if err != nil {
				return err
			}
			for _, c := range chunks {
				for ; next < c.count(); next++ {
					see(c.change(next))
				}
			}
		}
		for ; next < end; next++ {
			see(heads.chunks[lane].change(next))
		}
	}
	return nil
}

// readRing returns the first few chunks that have a lane's changes from next to end.
func (r *Reader) readRing(ctx context.Context, lane int, next, end uint64) (chunks []chunk, err error) {
	err = r.run(ctx, false, func(tx *table.Tx) error {
		chunks = nil
		ring, err := tx.SystemTable(ringTable(lane / rowid.Lanes))
		if err != nil {
			return err
		}
		for n := next - next%chunkChanges; n < end && len(chunks) < chunksAtOnce; n += chunkChanges {
			value, _, err := ring.Get(ringKey(lane%rowid.Lanes, n))
			if err != nil {
				return err
			}
			if chunk(value).count() != n+chunkChanges { // the ring has gone round
				return ErrForgotten
			}
			chunks = append(chunks, value)
		}
		return nil
	})
	if errors.Is(err, errs.ErrNotFound) || errors.Is(err, errs.ErrNoTable) {
		err = ErrForgotten
	}
	return chunks, err
}
