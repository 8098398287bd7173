package client

import (
	"context"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	renewInterval = 500 * time.Millisecond
	holdRetry     = 100 * time.Millisecond
)

// hold is an O2PL client's agreement with one node: while the lease lasts, no
// row that the node has marked as held changes before this client has let go of it.
type hold struct {
	cache *cache

	mu      sync.Mutex
	token   uint64 // 0 without a hold
	until   sched.Time
	readers map[*reader]struct{}
}

// reader is a transaction that has so far relied on the hold alone.
type reader struct {
	hold  *hold
	token uint64
	// until is the lease as the transaction began. A writer that recalls one of
	// its rows waits no longer than that, however often it is renewed.
	until sched.Time
	rows  map[rowid.ID]bool // guarded by the hold's mutex
	done  chan struct{}
}

func (h *hold) begin() *reader {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := &reader{hold: h, token: h.token, until: h.until, rows: map[rowid.ID]bool{}, done: make(chan struct{})}
	h.readers[r] = struct{}{}
	return r
}

// note comes before the cache is read, so that a recall either finds the reader or has emptied the cache.
func (r *reader) note(row rowid.ID) {
	r.hold.mu.Lock()
	defer r.hold.mu.Unlock()
	r.rows[row] = true
}

// end lets recalls of the reader's rows go ahead, and reports whether the lease has covered it.
func (r *reader) end() (covered bool) {
	h := r.hold
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, open := h.readers[r]; !open {
		return false
	}
	delete(h.readers, r)
	defer close(r.done)
	return r.token == h.token && clock.Now() < r.until
}

func (h *hold) set(token uint64, until sched.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.token, h.until = token, until
}

// keep has a hold on the node that gets the transactions, until ctx ends.
func (h *hold) keep(ctx context.Context) {
	for live := true; live; live = sched.Sleep(ctx, clock, holdRetry) {
		if node, err := h.cache.client.pool.Pick(ctx); err == nil {
			h.keepOn(ctx, node)
		}
	}
}

// keepOn renews a hold on one node, until the stream breaks or another node is preferred.
func (h *hold) keepOn(ctx context.Context, node *rpc.Node) {
	// The stream outlives ctx for a moment, to give the lease back.
	streamCtx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(closeTimeout, cancel) })()
	stream, err := tarnpb.NewCachingClient(node.Conn).Hold(streamCtx)
	if err != nil {
		return
	}
	s := &holdStream{hold: h, stream: stream, asked: make(chan sched.Time, 1)}
	broken := make(chan struct{})
	go func() {
		defer close(broken)
		s.listen()
	}()
	for stay := true; stay; {
		s.renew()
		select {
		case <-time.After(renewInterval):
			preferred, _ := h.cache.client.pool.Pick(ctx)
			stay = preferred == node
		case <-ctx.Done():
			stay = false
		case <-broken:
			stay = false
		}
	}
	s.giveUp()
	<-broken
}

// holdStream is the conversation with the node that grants the hold.
type holdStream struct {
	*hold
	stream grpc.BidiStreamingClient[tarnpb.HoldRequest, tarnpb.HoldEvent]
	asked  chan sched.Time // when the unanswered renewal was sent

	sending sync.Mutex
	givenUp bool
}

func (s *holdStream) send(request *tarnpb.HoldRequest) {
	s.sending.Lock()
	defer s.sending.Unlock()
	if !s.givenUp {
		s.cache.countMessages(2)
		_ = s.stream.Send(request) // listen notices a broken stream
	}
}

// renew asks for a new lease, unless the last request is still unanswered.
func (s *holdStream) renew() {
	select {
	case s.asked <- clock.Now():
		s.send(&tarnpb.HoldRequest{})
	default:
	}
}

func (s *holdStream) giveUp() {
	s.sending.Lock()
	defer s.sending.Unlock()
	s.givenUp = true
	s.set(0, 0)
	_ = s.stream.CloseSend() // if this is lost the lease runs out
}

func (s *holdStream) listen() {
	for {
		event, err := s.stream.Recv()
		switch {
		case err != nil:
			return
		case event.Recall != 0:
			s.recall(event)
		case len(s.asked) > 0:
			s.renewed(event)
		}
	}
}

// renewed counts the lease from when it was asked for, so that it ends here before it does on the node.
func (s *holdStream) renewed(event *tarnpb.HoldEvent) {
	until := <-s.asked + sched.Time(event.LeaseNanos)
	s.sending.Lock()
	defer s.sending.Unlock()
	if !s.givenUp {
		s.set(event.Hold, until)
	}
}

// recall drops rows at once, and acknowledges when those who were reading them have finished.
func (s *holdStream) recall(event *tarnpb.HoldEvent) {
	rows := make([]rowid.ID, len(event.Rows))
	for i, row := range event.Rows {
		rows[i] = rowid.ID(row)
	}
	s.cache.invalidations.Add(uint64(s.cache.rows.Recall(rows)))
	var readers []*reader
	s.mu.Lock()
	for r := range s.readers {
		if slices.ContainsFunc(rows, func(row rowid.ID) bool { return r.rows[row] || row == rowid.All }) {
			readers = append(readers, r)
		}
	}
	s.mu.Unlock()
	go func() {
		for _, r := range readers {
			if clock.Wait(s.stream.Context(), r.done, sched.Forever) != nil {
				return
			}
		}
		s.send(&tarnpb.HoldRequest{Recalled: event.Recall})
	}()
}
