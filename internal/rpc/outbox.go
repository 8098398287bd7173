package rpc

import (
	"context"
	"runtime"
	"sync"

	"github.com/tarn-db/tarn/internal/sched"
)

const (
	// batchSize bounds a batch of several messages. For anything larger gRPC
	// takes a buffer of 1 MiB, and clears it.
	batchSize = 32 << 10
	// outboxSize bounds the bytes queued, unless they are one message.
	outboxSize = 256 << 10
)

// Outbox gathers the messages of many goroutines into batches for one stream.
// What arrives while a batch is being sent makes up the next.
type Outbox[M any] struct {
	filled sched.Bell

	mu       sync.Mutex
	batches  [][]M
	size     int // of them all
	lastSize int
	emptied  sched.Change
	stopped  bool
}

// NewOutbox returns an empty outbox.
func NewOutbox[M any]() *Outbox[M] { return &Outbox[M]{filled: sched.NewBell()} }

// Put queues a message. It waits while the outbox is full, so a slow reader
// slows the senders. After an error the message has not been queued.
func (o *Outbox[M]) Put(ctx context.Context, message M, size int) error {
	o.mu.Lock()
	for o.size > 0 && o.size+size > outboxSize && !o.stopped {
		emptied := o.emptied.Next()
		o.mu.Unlock()
		select {
		case <-emptied:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		o.mu.Lock()
	}
	defer o.mu.Unlock()
	o.add(message, size)
	return nil
}

// Force queues a tiny message without waiting. The caller bounds their number.
func (o *Outbox[M]) Force(message M) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.add(message, 0)
}

func (o *Outbox[M]) add(message M, size int) {
	if o.stopped {
		return
	}
	if len(o.batches) == 0 {
		o.filled.Ring()
	}
	if len(o.batches) == 0 || o.lastSize+size > batchSize {
		o.batches, o.lastSize = append(o.batches, nil), 0
	}
	last := &o.batches[len(o.batches)-1]
	*last = append(*last, message)
	o.size, o.lastSize = o.size+size, o.lastSize+size
}

// Drain sends batches until send fails, or ctx has ended and nothing is queued.
// Later messages are lost, like those on the broken stream.
func (o *Outbox[M]) Drain(ctx context.Context, send func([]M) error) error {
	defer o.Stop()
	for {
		select {
		case <-o.filled:
			runtime.Gosched() // lets those that are ready to run join the batch
		case <-ctx.Done():
		}
		ended := context.Cause(ctx)
		for _, batch := range o.take() {
			if err := send(batch); err != nil {
				return err
			}
		}
		if ended != nil {
			return ended
		}
	}
}

func (o *Outbox[M]) take() [][]M {
	o.mu.Lock()
	defer o.mu.Unlock()
	batches := o.batches
	o.batches, o.size = nil, 0
	o.emptied.Announce()
	return batches
}

// Stop discards what is queued, and all that follows.
func (o *Outbox[M]) Stop() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stopped, o.batches = true, nil
	o.emptied.Announce()
}
