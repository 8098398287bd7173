package server

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Transact serves one interactive transaction on a stream of its own.
func (t *tables) Transact(stream grpc.BidiStreamingServer[tarnpb.Request, tarnpb.Response]) error {
	ctx, done, err := t.Admit(stream.Context())
	if err != nil {
		return err
	}
	defer done()
	x := transaction{tables: t}
	x.ctx, x.cancel = context.WithCancelCause(ctx)
	defer x.cancel(nil)
	defer x.release()

	// The transaction runs aside and this goroutine sends, so that a client that
	// does not read cannot keep the transaction from ending.
	responses := make(chan *tarnpb.Response)
	x.requests = receive(x.ctx, stream.Recv, x.cancel)
	x.reply = func(response *tarnpb.Response) error {
		if response.Restart { // the client may have sent ahead, so it must start again on a new stream
			return rpc.ErrAborted
		}
		select {
		case responses <- response:
			return nil
		case <-x.ctx.Done():
			return context.Cause(x.ctx)
		}
	}
	var last *tarnpb.Response
	go func() {
		defer close(responses)
		var first *tarnpb.Request
		if first, err = x.converse(nil); err == nil {
			last, err = x.serve(first)
		}
	}()
	for response := range responses {
		if err := stream.Send(response); err != nil {
			x.cancel(err)
		}
	}
	switch {
	case errors.Is(err, errRolledBack):
		return nil
	case err != nil:
		return err
	}
	return stream.Send(last)
}

// receive turns a stream into a channel, which closes when the client has
// finished sending. Any other end of the stream goes to fail.
func receive[M any](ctx context.Context, recv func() (M, error), fail func(error)) <-chan M {
	messages := make(chan M)
	go func() {
		for {
			message, err := recv()
			if errors.Is(err, io.EOF) {
				close(messages)
				return
			}
			if err != nil {
				fail(err)
				return
			}
			select {
			case messages <- message:
			case <-ctx.Done():
				return
			}
		}
	}()
	return messages
}
