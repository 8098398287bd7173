package server

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	// turnLength bounds how long one client keeps the others waiting.
	turnLength = 2 * time.Second
	// maxUnheard bounds the answers queued for a client. It asks itself about those that it misses.
	maxUnheard = 4
)

// turns is the queue of clients in broadcast cache validation (Lim and Kang).
type turns struct {
	mu      sync.Mutex
	waiting []*waiter // the first has the turn
}

type waiter struct {
	since   rowid.Cursor
	turn    chan struct{}
	answers chan *tarnpb.Answer
}

func (q *turns) join(since rowid.Cursor) *waiter {
	w := &waiter{since, make(chan struct{}), make(chan *tarnpb.Answer, maxUnheard)}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting = append(q.waiting, w); len(q.waiting) == 1 {
		close(w.turn)
	}
	return w
}

func (q *turns) leave(w *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.waiting, w)
	if i < 0 {
		return
	}
	q.waiting = slices.Delete(q.waiting, i, i+1)
	if i == 0 && len(q.waiting) > 0 {
		close(q.waiting[0].turn)
	}
}

// audience returns the clients that wait besides w, and a cursor early enough for them and w.
func (q *turns) audience(w *waiter) (others []*waiter, since rowid.Cursor) {
	q.mu.Lock()
	defer q.mu.Unlock()
	since = w.since
	for _, other := range q.waiting {
		if other != w {
			others, since = append(others, other), rowid.Earliest(since, other.since)
		}
	}
	return others, since
}

func (c *caching) RevalidateTogether(stream grpc.BidiStreamingServer[tarnpb.Question, tarnpb.Answer]) error {
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	w := c.queue.join(first.Since)
	defer c.queue.leave(w)
	go func() { // the turn passes on even if this handler is stuck in Send
		select {
		case <-w.turn:
		case <-ctx.Done():
		}
		select {
		case <-time.After(turnLength):
			c.queue.leave(w)
		case <-ctx.Done():
		}
	}()
	if err := w.listen(ctx, stream.Send); err != nil {
		return err
	}
	question, err := stream.Recv()
	if err != nil {
		return fmt.Errorf("%w: the client did not ask in its turn", errs.ErrInvalid)
	}
	answer, err := c.answerAloud(ctx, w, question.Groups)
	if err != nil {
		return err
	}
	c.queue.leave(w)
	return stream.Send(answer)
}

// listen passes on the answers to others, and then says that it is w's turn.
func (w *waiter) listen(ctx context.Context, send func(*tarnpb.Answer) error) error {
	for {
		select {
		case answer := <-w.answers:
			if err := send(answer); err != nil {
				return err
			}
		case <-w.turn:
			if len(w.answers) == 0 {
				return send(&tarnpb.Answer{YourTurn: true})
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// answerAloud answers w, and lets the clients that wait overhear it.
func (c *caching) answerAloud(ctx context.Context, w *waiter, groups []uint64) (*tarnpb.Answer, error) {
	if len(groups) == 0 {
		return &tarnpb.Answer{}, nil
	}
	others, since := c.queue.audience(w)
	answer, err := c.Revalidate(ctx, &tarnpb.Question{Since: since, Groups: groups})
	if err != nil {
		return nil, err
	}
	if answer.All { // perhaps only because another has been away for longer
		return c.Revalidate(ctx, &tarnpb.Question{Since: w.since, Groups: groups})
	}
	aloud := &tarnpb.Answer{Changes: answer.Changes, Groups: groups}
	for _, other := range others {
		select {
		case other.answers <- aloud:
		default:
		}
	}
	return answer, nil
}
