package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/size"
)

// BenchmarkNodeMemory fills three nodes' pools, and compares the largest
// process with 1.15 times its pool plus 100 MiB.
func BenchmarkNodeMemory(b *testing.B) {
	const valueSize, batch, clients = 900, 100, 6
	for _, c := range []struct{ pool, data int }{{2 * size.MiB, 200 * size.MiB}, {256 * size.MiB, 400 * size.MiB}} {
		pool, data := size.Bytes(c.pool), c.data
		b.Run("pool="+pool.String(), func(b *testing.B) {
			l := clustertest.Up(b, 3, "--size", "2GiB", "--", "--pool-size", pool.String())
			var load errgroup.Group
			for i := range clients {
				load.Go(func() error {
					db, err := client.Dial(b.Context(), client.Options{Addrs: []string{l.Nodes[i%3].Addr}, Pinned: true})
					if err != nil {
						return err
					}
					defer db.Close()
					return writeThenRead(b, db, i, clients, data/valueSize/clients/batch, batch, valueSize)
				})
			}
			clustertest.Must(b, load.Wait())
			var peak int
			for _, n := range l.Nodes {
				peak = max(peak, peakMemory(b, n.PID))
			}
			allowed := 1.15*float64(pool) + 100*size.MiB
			b.ReportMetric(float64(peak)/size.MiB, "peak-MiB")
			b.ReportMetric(allowed/size.MiB, "allowed-MiB")
			if float64(peak) > allowed {
				b.Errorf("a node took %s", size.Format(int64(peak)))
			}
		})
	}
}

// writeThenRead loads a table of the client's own, and then reads at random from everybody's.
func writeThenRead(b *testing.B, db *client.Client, self, clients, batches, batch, valueSize int) error {
	key, value := func(n int) []byte { return fmt.Appendf(nil, "%09d", n) }, make([]byte, valueSize)
	for i := range batches + batches/2 {
		table := fmt.Sprint(self)
		if i >= batches {
			table = fmt.Sprint(rand.N(clients))
		}
		ops := []client.Op{client.EnsureTable(table)}
		for n := i * batch; n < (i+1)*batch; n++ {
			if i < batches {
				ops = append(ops, client.Put(table, key(n), value))
			} else {
				ops = append(ops, client.Get(table, key(rand.N(batches*batch))))
			}
		}
		if _, err := db.Do(b.Context(), ops...); err != nil {
			return err
		}
	}
	return nil
}

func peakMemory(b *testing.B, pid int) (bytes int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	clustertest.Must(b, err)
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(line, &bytes)
	clustertest.Must(b, err)
	return bytes * size.KiB
}
