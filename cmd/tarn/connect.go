package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/rpc"
)

const defaultAddr = "127.0.0.1:7400"

// connection holds the flags of every command that talks to a cluster.
type connection struct {
	addrs   []string
	tls     string
	timeout time.Duration
}

func addConnectionFlags(cmd *cobra.Command) *connection {
	c := new(connection)
	flags := cmd.Flags()
	flags.StringSliceVar(&c.addrs, "addr", strings.Split(cmp.Or(os.Getenv("TARN_ADDR"), defaultAddr), ","),
		"nodes to try, in order, as `HOST:PORT[,...]` (or set TARN_ADDR)")
	flags.StringVar(&c.tls, "tls", os.Getenv("TARN_TLS"), "`DIR` with a certificate from 'tarn certs' (or set TARN_TLS)")
	flags.DurationVar(&c.timeout, "timeout", 5*time.Second, "how long to wait for the cluster")
	return c
}

func (c *connection) checkTimeout() error {
	if c.timeout <= 0 {
		return errors.New("--timeout must be positive, such as 5s")
	}
	return nil
}

// within runs one step of a command under --timeout.
func (c *connection) within(ctx context.Context, step func(context.Context) error) error {
	if err := c.checkTimeout(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	err := step(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("gave up after %v (see --addr and --timeout): %w", c.timeout, err)
	}
	return err
}

// dial connects, within --timeout. The caller closes the client.
func (c *connection) dial(ctx context.Context) (db *client.Client, err error) {
	err = c.within(ctx, func(ctx context.Context) error {
		db, err = client.Dial(ctx, client.Options{Addrs: c.addrs, TLS: c.tls})
		return err
	})
	return db, err
}

// run connects and calls f, both within one --timeout.
func (c *connection) run(ctx context.Context, f func(context.Context, *client.Client) error) error {
	return c.within(ctx, func(ctx context.Context) error {
		db, err := client.Dial(ctx, client.Options{Addrs: c.addrs, TLS: c.tls})
		if err != nil {
			return err
		}
		defer db.Close()
		return f(ctx, db)
	})
}

// withPool is for services that package client does not cover.
func (c *connection) withPool(use func(*rpc.Pool) error) error {
	if err := c.checkTimeout(); err != nil {
		return err
	}
	pool, err := rpc.NewPool(rpc.PoolConfig{Addrs: c.addrs, TLS: c.tls})
	if err != nil {
		return err
	}
	defer pool.Close()
	return use(pool)
}

// operate makes one administrative call, within --timeout.
func operate[Request, Reply any](ctx context.Context, c *connection, method admin.Method[Request, Reply], request Request) (reply Reply, err error) {
	err = c.withPool(func(pool *rpc.Pool) error {
		return c.within(ctx, func(ctx context.Context) error {
			reply, err = method.Call(ctx, pool, request)
			return err
		})
	})
	return reply, err
}
