package client_test

import (
	"context"
	"encoding/binary"
	"errors"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/relay"
)

var must = clustertest.Must

// fixture is a cluster and a table that belongs to one test.
type fixture struct {
	*testing.T
	*clustertest.Cluster
	ctx   context.Context
	table string
}

// onOneCluster runs tests that harm no node side by side.
func onOneCluster(t *testing.T, tests map[string]func(fixture)) {
	t.Parallel()
	cluster := clustertest.Start(t, clustertest.Options{})
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newFixture(t, cluster))
		})
	}
}

func newFixture(t *testing.T, cluster *clustertest.Cluster) fixture {
	f := fixture{t, cluster, clustertest.Context(t), t.Name()}
	_, err := f.on(0, nil).Do(f.ctx, client.EnsureTable(f.table))
	must(t, err)
	return f
}

func dial(t testing.TB, o client.Options) *client.Client {
	t.Helper()
	c, err := client.Dial(clustertest.Context(t), o)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// on returns a client that uses one node alone.
func (f fixture) on(node int, cache *client.RowCacheOptions) *client.Client {
	return dial(f, client.Options{Addrs: f.Addrs()[node : node+1], Pinned: true, RowCache: cache})
}

// through returns a client that reaches its first node over a link that the test can break.
func (f fixture) through(node int, cache *client.RowCacheOptions, others ...string) (*client.Client, *relay.Relay) {
	link, err := relay.Start(f.Addrs()[node], new(relay.Medium))
	must(f, err)
	c := dial(f, client.Options{Addrs: append([]string{link.Addr()}, others...), Pinned: true, RowCache: cache})
	f.Cleanup(link.Close)
	return c, link
}

func (f fixture) put(c *client.Client, key, value string) {
	f.Helper()
	must(f, c.Put(f.ctx, f.table, []byte(key), []byte(value)))
}

func (f fixture) update(c *client.Client, fn func(*client.Table) error) error {
	return c.Update(f.ctx, f.inTable(fn))
}

func (f fixture) view(c *client.Client, fn func(*client.Table) error) error {
	return c.View(f.ctx, f.inTable(fn))
}

func (f fixture) inTable(fn func(*client.Table) error) func(*client.Tx) error {
	return func(tx *client.Tx) error {
		table, err := tx.Table(f.table)
		if err != nil {
			return err
		}
		return fn(table)
	}
}

// read gets a row in a transaction. A missing one reads as "".
func (f fixture) read(c *client.Client, key string) string {
	f.Helper()
	var value []byte
	must(f, f.view(c, func(table *client.Table) (err error) {
		if value, err = table.Get([]byte(key)); errors.Is(err, client.ErrNotFound) {
			return nil
		}
		return err
	}))
	return string(value)
}

func (f fixture) expect(what string, got, want any) {
	f.Helper()
	if got != want {
		f.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (f fixture) fails(what string, err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

func counter(value []byte) int64 { return client.Result{Value: value}.Counter() }

// add changes a counter by reading and writing it.
func add(table *client.Table, key []byte, delta int64) error {
	value, err := table.Get(key)
	if err != nil && !errors.Is(err, client.ErrNotFound) {
		return err
	}
	return table.Put(key, binary.BigEndian.AppendUint64(nil, uint64(counter(value)+delta)))
}

// background runs f aside, and returns where its error will come.
func background(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}
