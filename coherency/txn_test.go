package coherency

import (
	"slices"
	"testing"

	"github.com/tarn-db/tarn/buffer"
	"github.com/tarn-db/tarn/internal/link"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
	"github.com/tarn-db/tarn/internal/wire"
)

// unlockRecorder is a leader that never answers, and notes the unlocks in their order.
type unlockRecorder struct{ unlocks []wire.Unlock }

func (r *unlockRecorder) Send(_ string, payload []byte) {
	e, err := wire.Decode(payload)
	if err != nil {
		panic(err)
	}
	if unlock, ok := e.Message.(*wire.Unlock); ok {
		r.unlocks = append(r.unlocks, *unlock)
	}
}

// newDisklessCache returns a cache that can do anything but I/O.
func newDisklessCache(t *testing.T, leader wire.Transport) *Cache {
	pool, err := buffer.NewPool(16, page.MinSize, "lru")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { pool.Close() })
	rt, counts := sched.System{}, new(stats.Node)
	v := &volume.Volume{Geometry: volume.Geometry{PageSize: page.MinSize, Slots: 2, LogSize: volume.MinLogSize, Batch: 1}}
	slot := v.Slot(rt, 0, 1, volume.Holder{})
	return New(Config{
		Link: link.New(link.Config{Runtime: rt, Transport: leader, Stats: counts}, new(wire.View)),
		Slot: slot, Log: wal.New(rt, slot, counts), Pool: pool, Local: func(page.ID) bool { return false },
	})
}

// Whoever is granted a lock on an unchanged page must find the whole commit known to the leader.
func TestEndUnlocksChangedPagesFirst(t *testing.T) {
	leader := new(unlockRecorder)
	id := lock.NewTxn(1, 0)
	txn := newDisklessCache(t, leader).Begin(t.Context(), id)
	for p := range page.ID(4) {
		// A lock for Later reaches the leader, and waits for no answer.
		if err := txn.Prefetch([]Access{{Page: p, Mode: lock.Write, When: lock.Later}}); err != nil {
			t.Fatal(err)
		}
	}
	txn.changes = []wal.Change{{Page: 1, LSN: 8}, {Page: 3, LSN: 5}} // as Commit leaves them
	txn.End()

	want := []wire.Unlock{{Page: 1, Txn: id, LSN: 8}, {Page: 3, Txn: id, LSN: 5}, {Page: 0, Txn: id}, {Page: 2, Txn: id}}
	if !slices.Equal(leader.unlocks, want) {
		t.Errorf("the leader heard %+v, want %+v", leader.unlocks, want)
	}
}
