package mesh

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"
)

// callTimeout bounds a call at both ends.
const callTimeout = 15 * time.Second

// Call names a rare request and its reply. Each use takes a connection of its
// own, so it gets through when the message queues do not.
type Call[Request, Reply any] string

type answer[Reply any] struct {
	Reply Reply  `json:"reply"`
	Error string `json:"error,omitempty"`
}

// Handle answers the call on m. A nil handle withdraws it.
func (c Call[Request, Reply]) Handle(m *Mesh, handle func(context.Context, Request) (Reply, error)) {
	if handle == nil {
		m.Serve(string(c), nil)
		return
	}
	m.Serve(string(c), func(conn net.Conn) {
		ctx, cancel := context.WithTimeout(m.ctx, callTimeout)
		defer cancel()
		context.AfterFunc(ctx, func() { abort(conn) })
		var request Request
		if readLetter(conn, maxLetter, &request) != nil {
			return
		}
		reply, err := handle(ctx, request)
		a := answer[Reply]{Reply: reply}
		if err != nil {
			a.Error = err.Error()
		}
		_ = writeLetter(conn, a) // the caller sees a failure as a closed connection
	})
}

// Ask makes the call to the node at addr.
func (c Call[Request, Reply]) Ask(ctx context.Context, m *Mesh, addr string, request Request) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var a answer[Reply]
	conn, err := m.Dial(ctx, addr, string(c))
	if err != nil {
		return a.Reply, err
	}
	context.AfterFunc(ctx, func() { abort(conn) })
	if err = writeLetter(conn, request); err == nil {
		err = readLetter(conn, maxLetter, &a)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		err = fmt.Errorf("peer %s: %w", addr, ctx.Err())
	case err != nil:
		err = fmt.Errorf("peer %s: %w", addr, err)
	case a.Error != "":
		err = errors.New(a.Error)
	}
	return a.Reply, err
}
