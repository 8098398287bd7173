package callback

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	// maxCopies bounds the copies that a node notes. The hold that goes over is
	// ended, and its client starts a new one.
	maxCopies = 1 << 21
	// maxUnanswered bounds the recalls that a client has yet to acknowledge.
	maxUnanswered = 4096
	// retireTimeout bounds taking an idle node off the list. Failing that, a committer will.
	retireTimeout = time.Second
)

var (
	errRevoked  = fmt.Errorf("%w: the node's holds were revoked", errs.ErrUnavailable)
	errOverfull = fmt.Errorf("%w: the hold has too many copies or unanswered recalls", errs.ErrOverloaded)
	clock       sched.System
)

// Holds are those of one node's clients.
type Holds struct {
	list    list
	addr    string
	listing *sched.Semaphore // held to put the node on the list, or take it off

	mu     sync.Mutex
	id     string // on the list, or ""
	holds  map[uint64]*hold
	copies int
}

// hold outlives its stream until its lease has run out. The mutex of Holds guards it.
type hold struct {
	token   uint64 // never 0
	holder  string // the node's id on the list when the hold began
	events  *rpc.Outbox[*tarnpb.HoldEvent]
	end     context.CancelCauseFunc
	expires sched.Time
	recalls uint64              // sent so far
	copies  map[rowid.ID]uint64 // how many recalls had been sent when the copy was made
	pending map[uint64]recall   // unanswered, by number
}

type recall struct {
	rows     []uint64
	answered chan struct{}
}

// NewHolds takes the address at which other nodes reach this one.
func NewHolds(run table.Runner, addr string) *Holds {
	return &Holds{list: list{run}, addr: addr, listing: sched.NewSemaphore(clock, 1), holds: map[uint64]*hold{}}
}

// listedAs reports whether id is the node's present entry in the list.
func (hs *Holds) listedAs(id string) bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	return hs.id == id
}

// Serve runs one client's hold. The client gives it up by closing requests.
func (hs *Holds) Serve(ctx context.Context, requests <-chan *tarnpb.HoldRequest, send func(*tarnpb.HoldEvent) error) error {
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	h, err := hs.open(ctx, end)
	if err != nil {
		return err
	}
	go func() {
		err := hs.listen(ctx, h, requests)
		end(err)
		if err != nil { // the client may not know, and go on using its lease
			hs.mu.Lock()
			left := h.expires - clock.Now()
			hs.mu.Unlock()
			time.Sleep(left)
		}
		hs.drop(h)
	}()
	return h.events.Drain(ctx, func(events []*tarnpb.HoldEvent) error {
		for _, event := range events {
			if err := send(event); err != nil {
				return err
			}
		}
		return nil
	})
}

// open starts a hold, and puts the node on the list if need be.
func (hs *Holds) open(ctx context.Context, end context.CancelCauseFunc) (*hold, error) {
	if _, err := hs.listing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer hs.listing.Release(1)
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.id == "" {
		id := rand.Text()
		hs.id = id // a committer may ask as soon as the row is there
		hs.mu.Unlock()
		err := hs.list.add(ctx, holder{id, hs.addr})
		hs.mu.Lock()
		if err != nil {
			hs.id = ""
			return nil, err
		}
	}
	h := &hold{
		token: mathrand.Uint64() | 1, holder: hs.id, events: rpc.NewOutbox[*tarnpb.HoldEvent](), end: end,
		copies: map[rowid.ID]uint64{}, pending: map[uint64]recall{},
	}
	hs.holds[h.token] = h
	return h, nil
}

// listen returns nil if the client gives the hold up.
func (hs *Holds) listen(ctx context.Context, h *hold, requests <-chan *tarnpb.HoldRequest) (err error) {
	for err == nil {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case request, ok := <-requests:
			if !ok {
				return nil
			}
			if request.Recalled != 0 {
				hs.acknowledge(h, request.Recalled)
			} else {
				err = hs.renew(ctx, h)
			}
		}
	}
	return err
}

func (hs *Holds) renew(ctx context.Context, h *hold) error {
	holders, err := hs.list.all(ctx)
	if err != nil {
		return err
	}
	listed := slices.Contains(holders, holder{h.holder, hs.addr})
	hs.mu.Lock()
	if listed {
		h.expires = clock.Now() + Lease
	} else if hs.id == h.holder {
		hs.id = ""
	}
	hs.mu.Unlock()
	if !listed {
		return errRevoked
	}
	// Any recall that waits only for the old lease is in the outbox ahead of this.
	const size = 32 // about, in bytes
	return h.events.Put(ctx, &tarnpb.HoldEvent{Hold: h.token, LeaseNanos: int64(granted)}, size)
}

// drop forgets a hold whose client can no longer use it.
func (hs *Holds) drop(h *hold) {
	hs.mu.Lock()
	delete(hs.holds, h.token)
	hs.copies -= len(h.copies)
	for _, r := range h.pending {
		close(r.answered)
	}
	hs.mu.Unlock()
	hs.RetireIfIdle()
}

// RetireIfIdle takes the node off the list if it has no hold, which spares committers from asking.
func (hs *Holds) RetireIfIdle() {
	ctx, cancel := context.WithTimeout(context.Background(), retireTimeout)
	defer cancel()
	if _, err := hs.listing.Acquire(ctx, 1); err != nil {
		return
	}
	defer hs.listing.Release(1)
	hs.mu.Lock()
	id, idle := hs.id, len(hs.holds) == 0
	hs.mu.Unlock()
	if id != "" && idle {
		_ = hs.list.remove(ctx, id) // see retireTimeout
		hs.mu.Lock()
		hs.id = ""
		hs.mu.Unlock()
	}
}

// Register notes a copy of a row that the caller has locked, and reports whether it did.
func (hs *Holds) Register(token uint64, row rowid.ID) bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.holds[token]
	if h == nil {
		return false
	}
	if _, noted := h.copies[row]; !noted {
		if hs.copies >= maxCopies {
			h.end(errOverfull)
			return false
		}
		hs.copies++
	}
	h.copies[row] = h.recalls
	return true
}

// Recall returns once each client with a copy of one of the rows has let go of
// it, or has lost the lease that it had.
func (hs *Holds) Recall(ctx context.Context, request *tarnpb.RecallRequest) error {
	type wait struct {
		answered <-chan struct{}
		until    sched.Time
	}
	var waits []wait
	hs.mu.Lock()
	known := hs.id == string(request.Holder)
	for _, h := range hs.holds {
		if h.holder == string(request.Holder) {
			if answered, needed := h.recall(request.Rows); needed {
				waits = append(waits, wait{answered, h.expires})
			}
		}
	}
	hs.mu.Unlock()
	for _, w := range waits {
		_ = clock.Wait(ctx, w.answered, max(w.until-clock.Now(), 0)) // an expiry is as good as an answer
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	if !known { // an earlier process at this address may have granted leases
		return errRevoked
	}
	return nil
}

// recall sends for the changed rows that the client has. If it cannot, answered
// is nil, and only the lease's end will do.
func (h *hold) recall(changed []uint64) (answered <-chan struct{}, needed bool) {
	var rows []uint64
	for _, row := range changed {
		if _, copied := h.copies[rowid.ID(row)]; copied || rowid.ID(row) == rowid.All {
			rows = append(rows, row)
		}
	}
	if len(rows) == 0 {
		return nil, false
	}
	if len(h.pending) >= maxUnanswered {
		h.end(errOverfull)
		h.events.Stop()
		return nil, true
	}
	h.recalls++
	r := recall{rows, make(chan struct{})}
	h.pending[h.recalls] = r
	h.events.Force(&tarnpb.HoldEvent{Recall: h.recalls, Rows: rows})
	return r.answered, true
}

// acknowledge forgets the copies of an answered recall, but not those made since it was sent.
func (hs *Holds) acknowledge(h *hold, number uint64) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	r, ok := h.pending[number]
	if !ok {
		return
	}
	delete(h.pending, number)
	close(r.answered)
	for _, row := range r.rows {
		if sent, copied := h.copies[rowid.ID(row)]; copied && sent < number {
			delete(h.copies, rowid.ID(row))
			hs.copies--
		}
	}
}
