// Package caching measures client row caches, on real clients and nodes: the
// transaction protocols as Kwon did, and revalidation as Lim and Kang did.
package caching

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tarn-db/tarn/bench/internal/option"
	"github.com/tarn-db/tarn/bench/internal/scratch"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/relay"
)

const (
	maxNodes   = 8
	maxRowSize = 4096
	// rowOverhead is what a private cache charges for a row besides its value.
	rowOverhead = 196
	loadBatch   = 250
	tableName   = "rows"
)

// Setup is what both experiments have in common.
type Setup struct {
	Nodes   int
	RowSize int
	Delay   time.Duration // of the link, one way
	Mbits   float64       // of the link, which all clients share; 0 for no limit
	Seed    uint64
}

func (s Setup) check() error {
	return cmp.Or(
		option.Within("nodes", s.Nodes, 1, maxNodes),
		option.Within("row-size", s.RowSize, 8, maxRowSize),
		option.Within("delay (in seconds)", s.Delay.Seconds(), 0, 0.25),
		option.Within("bandwidth", s.Mbits, 0, 1e6),
	)
}

// lab is a temporary cluster with one table, whose rows begin with a counter.
type lab struct {
	Setup
	nodes   []*host.Host
	links   []*relay.Relay // one for each node
	direct  *client.Client // without a cache or a link
	closers []func()
}

// withLab starts a lab with a row for each key, calls use, and removes it all.
func withLab(ctx context.Context, s Setup, keys [][]byte, use func(*lab) error) error {
	l := &lab{Setup: s}
	defer func() {
		for _, closer := range slices.Backward(l.closers) {
			closer()
		}
	}()
	if err := l.start(ctx); err != nil {
		return err
	}
	for batch := range slices.Chunk(keys, loadBatch) {
		ops := []client.Op{client.EnsureTable(tableName)}
		for _, key := range batch {
			ops = append(ops, client.Put(tableName, key, l.row(0)))
		}
		if _, err := l.direct.Do(ctx, ops...); err != nil {
			return err
		}
	}
	return use(l)
}

func (l *lab) start(ctx context.Context) error {
	dir, err := scratch.Dir()
	if err != nil {
		return err
	}
	l.closers = append(l.closers, func() { os.RemoveAll(dir) })
	volume := filepath.Join(dir, "volume")
	if _, _, err := host.Format(ctx, volume, host.FormatOptions{}); err != nil {
		return err
	}
	configs := make([]host.Config, l.Nodes)
	for i := range configs {
		configs[i] = host.Config{Volume: volume, Dir: filepath.Join(dir, fmt.Sprint("n", i+1)), ClientAddr: "127.0.0.1:0"}
	}
	if l.nodes, err = host.StartAll(ctx, configs); err != nil {
		return err
	}
	for _, node := range l.nodes {
		l.closers = append(l.closers, node.Kill)
	}
	medium := &relay.Medium{Delay: l.Delay, BitsPerSecond: l.Mbits * 1e6}
	for _, node := range l.nodes {
		link, err := relay.Start(node.ClientAddr(), medium)
		if err != nil {
			return err
		}
		l.links = append(l.links, link)
		l.closers = append(l.closers, link.Close)
	}
	l.direct, err = l.dial(ctx, l.nodes[0].ClientAddr(), nil)
	return err
}

func (l *lab) dial(ctx context.Context, addr string, cache *client.RowCacheOptions) (*client.Client, error) {
	c, err := client.Dial(ctx, client.Options{Addrs: []string{addr}, Pinned: true, RowCache: cache})
	if err == nil {
		l.closers = append(l.closers, func() { c.Close() })
	}
	return c, err
}

func (l *lab) row(count uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 0, l.RowSize), count)[:l.RowSize]
}

func countOf(row []byte) uint64 { return binary.BigEndian.Uint64(row) }

// makeKeys returns keys in groups of a given size, at most 256. The keys of a
// group differ only in their last byte.
func makeKeys(rows, groupSize int) [][]byte {
	keys := make([][]byte, rows)
	for i := range keys {
		group, member := i/groupSize, i%groupSize
		keys[i] = binary.BigEndian.AppendUint32(nil, uint32(group<<8|member))
	}
	return keys
}

func total(clients []*client.Client) (sum client.RowCacheStats) {
	for _, c := range clients {
		s := c.RowCacheStats()
		sum.Hits += s.Hits
		sum.Misses += s.Misses
		sum.Aborts += s.Aborts
		sum.Messages += s.Messages
		sum.RevalidationBytes += s.RevalidationBytes
	}
	return sum
}
