package client

import (
	"context"
	"sync"

	"github.com/tarn-db/tarn/internal/rpc"
)

// Options say how to reach a cluster.
type Options struct {
	// Addrs holds the HOST:PORT of one node or more. A call without an affinity
	// key goes to the first that serves.
	Addrs []string
	// TLS is a directory made by `tarn certs`. Empty means clear text.
	TLS string
	// Pinned keeps the client from using nodes that are not in Addrs.
	Pinned bool
	// RowCache turns on a cache of rows in this process, or on this host.
	RowCache *RowCacheOptions
}

// Client is safe for concurrent use. One is enough for a process.
type Client struct {
	pool  *rpc.Pool
	cache *cache // nil without a row cache

	mu       sync.Mutex
	sessions map[*rpc.Node]*session
	tables   map[string]bool // whether each existed when last seen
}

// Dial returns once a node serves. The context bounds only that wait.
func Dial(ctx context.Context, o Options) (*Client, error) {
	pool, err := rpc.NewPool(rpc.PoolConfig{Addrs: o.Addrs, TLS: o.TLS, Pinned: o.Pinned})
	if err != nil {
		return nil, err
	}
	c := &Client{pool: pool, sessions: map[*rpc.Node]*session{}, tables: map[string]bool{}}
	if _, err = pool.Pick(ctx); err == nil && o.RowCache != nil {
		c.cache, err = openCache(ctx, c, *o.RowCache)
	}
	if err != nil {
		pool.Close()
		return nil, err
	}
	return c, nil
}

// Close rolls back open transactions and closes the connections.
func (c *Client) Close() error {
	var closing sync.WaitGroup
	c.mu.Lock()
	for _, s := range c.sessions {
		closing.Go(s.lanes.close)
	}
	c.mu.Unlock()
	if c.cache != nil {
		c.cache.close()
	}
	closing.Wait()
	c.pool.Close()
	return nil
}

// WithAffinity returns a context whose calls go to the node that key selects.
// All clients select alike. Giving one key to the transactions on the same rows
// keeps those rows in one node's memory.
func WithAffinity(ctx context.Context, key string) context.Context {
	return rpc.WithAffinity(ctx, key)
}

// call runs attempt on a serving node, and again if it fails without effect for
// a reason that another node or a pause may cure.
func (c *Client) call(ctx context.Context, attempt func(*session) error) error {
	return c.pool.Call(ctx, func(node *rpc.Node) error { return attempt(c.session(node)) })
}

func (c *Client) session(node *rpc.Node) *session {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessions[node]
	if s == nil {
		s = openSession(node, c.cache, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			delete(c.sessions, node)
		})
		c.sessions[node] = s
	}
	return s
}
