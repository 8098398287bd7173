package backup_test

import (
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/storetest"
)

// BenchmarkBackup copies 100 MiB under transfers from three nodes, and reports the longest that one took.
func BenchmarkBackup(b *testing.B) {
	const pages = 25_600
	c := storetest.Start(b, storetest.Options{Nodes: 3, Pages: 4 * pages, Frames: 4096})
	must(b, c.Records(0).Create(b.Context(), c.Run(0), "accounts", record.Shape{Size: 8, Count: pages, PerPage: 1}))
	longestTransfer := func(during func()) (milliseconds float64) {
		var stop atomic.Bool
		var writers errgroup.Group
		longest := make([]time.Duration, 6)
		for w := range longest {
			writers.Go(func() (err error) {
				for !stop.Load() && err == nil {
					began := time.Now()
					err = c.Run(w%3)(b.Context(), true, transfer(c.Records(w%3), pages))
					longest[w] = max(longest[w], time.Since(began))
				}
				return err
			})
		}
		during()
		stop.Store(true)
		must(b, writers.Wait())
		return slices.Max(longest).Seconds() * 1000
	}
	idle := func() { time.Sleep(2 * time.Second) }
	longestTransfer(idle) // to warm up
	without := longestTransfer(idle)
	with := longestTransfer(func() {
		for b.Loop() {
			must(b, backup.Write(b.Context(), io.Discard, c.Run(1), c.Geometry))
		}
	})
	b.ReportMetric(without, "longest-ms-without")
	b.ReportMetric(with, "longest-ms-with")
}
