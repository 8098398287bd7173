package client_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
)

func loadBenchTable(b *testing.B, c *client.Client, rows int) (keys [][]byte) {
	var ops []client.Op
	for i := range rows {
		keys = append(keys, fmt.Appendf(nil, "key%06d", i))
		ops = append(ops, client.Put("t", keys[i], make([]byte, 100)))
	}
	for batch := range slices.Chunk(ops, 1000) {
		_, err := c.Do(b.Context(), append([]client.Op{client.EnsureTable("t")}, batch...)...)
		must(b, err)
	}
	return keys
}

// BenchmarkRead reads one row at a time, from a node on loopback and from each kind of cache.
func BenchmarkRead(b *testing.B) {
	addrs := clustertest.Start(b, clustertest.Options{Nodes: 1}).Addrs()
	keys := loadBenchTable(b, dial(b, client.Options{Addrs: addrs}), 1000)
	for _, source := range []struct {
		name  string
		cache *client.RowCacheOptions
	}{{"node", nil}, {"private", &client.RowCacheOptions{}}, {"shared", &client.RowCacheOptions{SharedFile: filepath.Join(b.TempDir(), "cache")}}} {
		b.Run(source.name, func(b *testing.B) {
			c, ctx := dial(b, client.Options{Addrs: addrs, RowCache: source.cache}), b.Context()
			read := func(i int) {
				if _, err := c.GetCached(ctx, "t", keys[i%len(keys)], time.Second); err != nil {
					b.Fatal(err)
				}
			}
			for i := range keys {
				read(i)
			}
			for i := 0; b.Loop(); i++ {
				read(i)
			}
		})
	}
}

// BenchmarkDo has 64 callers send transactions of ten rows.
func BenchmarkDo(b *testing.B) {
	c := dial(b, client.Options{Addrs: clustertest.Start(b, clustertest.Options{Nodes: 1}).Addrs()})
	keys := loadBenchTable(b, c, 50_000)
	for _, writes := range []int{0, 3} {
		b.Run(fmt.Sprint(writes, " writes"), func(b *testing.B) {
			b.SetParallelism(64 / runtime.GOMAXPROCS(0))
			b.RunParallel(func(pb *testing.PB) {
				ops, value := make([]client.Op, 10), make([]byte, 100)
				for pb.Next() {
					for i := range ops {
						if key := keys[rand.IntN(len(keys))]; i < writes {
							ops[i] = client.Put("t", key, value)
						} else {
							ops[i] = client.Get("t", key)
						}
					}
					if _, err := c.Do(b.Context(), ops...); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
}
