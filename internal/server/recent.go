package server

import (
	"sync"

	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// recent has the last changes that this node set out to commit. They ride on
// replies, which spares clients some aborts; nothing depends on them.
type recent struct {
	mu    sync.Mutex
	ring  [256]rowid.Change
	count uint64
}

func (r *recent) add(changed []rowid.Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range changed {
		r.ring[r.count%uint64(len(r.ring))] = c
		r.count++
	}
}

func (r *recent) end() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count
}

// since returns the changes after the first heard, as far as the ring still has them.
func (r *recent) since(heard uint64) (_ *tarnpb.Changes, end uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if heard == r.count {
		return nil, heard
	}
	size := uint64(len(r.ring))
	var changed []rowid.Change
	for i := r.count - min(r.count-heard, size); i < r.count; i++ {
		changed = append(changed, r.ring[i%size])
	}
	return rpc.ToChanges(changed), r.count
}
