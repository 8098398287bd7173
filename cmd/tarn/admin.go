package main

import (
	"context"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/rpc"
)

// operate makes one administrative call, within --timeout.
func operate[Request, Reply any](ctx context.Context, c *connection, method admin.Method[Request, Reply], request Request) (reply Reply, err error) {
	err = withPool(c, func(pool *rpc.Pool) error {
		return c.within(ctx, func(ctx context.Context) error {
			reply, err = method.Call(ctx, pool, request)
			return err
		})
	})
	return reply, err
}

func withPool(c *connection, use func(*rpc.Pool) error) error {
	pool, err := c.pool()
	if err != nil {
		return err
	}
	defer pool.Close()
	return use(pool)
}
