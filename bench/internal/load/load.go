// Package load fills a table on a temporary cluster, to show how time and memory grow with the data.
package load

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/option"
	"github.com/tarn-db/tarn/bench/internal/scratch"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	keySize   = 8
	valueSize = 16
	// RowSize is what a row takes of a page that is filled in order.
	RowSize = 41

	logSize = 32 * size.MiB
)

// Limits on the settings.
const (
	maxRows    = 1 << 36
	maxNodes   = 40 // leaves slots to spare
	maxClients = 1 << 12
)

// Settings describe one load.
type Settings struct {
	Rows     int   `json:"rows"`
	Nodes    int   `json:"nodes"`
	Clients  int   `json:"clients"`
	Batch    int   `json:"batch"`
	PoolSize int64 `json:"pool_bytes"` // of each node
	Random   bool  `json:"random"`
}

// Check names the first flag whose value no load can use.
func (s Settings) Check() error {
	return cmp.Or(
		option.Within("rows", s.Rows, 1, maxRows),
		option.Within("nodes", s.Nodes, 1, maxNodes),
		option.Within("clients", s.Clients, 1, maxClients),
		option.Within("batch", s.Batch, 1, maxRows),
	)
}

// Result is what a load took.
type Result struct {
	Settings
	Seconds    float64 `json:"seconds"`
	CPUSeconds float64 `json:"cpu_seconds"`
	DataBytes  int64   `json:"data_bytes"`
	PeakMemory int64   `json:"peak_memory_bytes"` // of the process, since it began
	Aborts     uint64  `json:"aborts"`
}

// Run loads the rows, stops the cluster, and checks the volume.
func Run(ctx context.Context, s Settings, terminal io.Writer) (r Result, err error) {
	dir, err := scratch.Dir()
	if err != nil {
		return r, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "volume")
	hosts, err := start(ctx, s, path)
	if err != nil {
		return r, err
	}
	bar := progress.New(terminal, fmt.Sprintf("loading %d rows", s.Rows), int64(s.Rows))
	began := time.Now()
	cpuBefore, _ := usage()
	err = fill(ctx, s, hosts, bar)
	cpu, peak := usage()
	r = Result{Settings: s, Seconds: time.Since(began).Seconds(), CPUSeconds: (cpu - cpuBefore).Seconds(), PeakMemory: peak}
	bar.Close()
	for _, h := range hosts {
		r.Aborts += h.Stats().Snapshot().Counts[stats.Aborts]
	}
	if err := errors.Join(err, host.CloseAll(hosts)); err != nil {
		return r, err
	}

	report, err := host.Check(ctx, path, terminal)
	if err == nil && report.Rows != uint64(s.Rows) {
		err = fmt.Errorf("the volume holds %d rows, and %d were loaded", report.Rows, s.Rows)
	}
	r.DataBytes = int64(report.UsedPages) * page.MinSize
	return r, errors.Join(err, report.Err())
}

func usage() (cpu time.Duration, peakMemory int64) {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // it fails only for other arguments
	return time.Duration(u.Utime.Nano() + u.Stime.Nano()), u.Maxrss * size.KiB
}

func start(ctx context.Context, s Settings, path string) ([]*host.Host, error) {
	layout := volume.FormatOptions{Slots: s.Nodes + 1, LogSize: logSize, Batch: volume.MaxBatch}
	pages := 3*s.Rows*RowSize/page.MinSize + 2*s.Nodes*space.ExtentPages
	if _, _, err := host.Format(ctx, path, host.FormatOptions{FormatOptions: layout, Size: volume.SizeFor(pages, layout)}); err != nil {
		return nil, err
	}
	configs := make([]host.Config, s.Nodes)
	for i := range configs {
		configs[i] = host.Config{Volume: path, Dir: fmt.Sprint(path, ".n", i+1), PoolSize: s.PoolSize}
	}
	return host.StartAll(ctx, configs)
}

// fill gives each client an equal share of the rows, and a node.
func fill(ctx context.Context, s Settings, hosts []*host.Host, bar *progress.Bar) error {
	clients, ctx := errgroup.WithContext(ctx)
	for c := range s.Clients {
		clients.Go(func() error {
			end := (c + 1) * s.Rows / s.Clients
			for first := c * s.Rows / s.Clients; first < end; first += s.Batch {
				n := min(s.Batch, end-first)
				if err := hosts[c%len(hosts)].Run(ctx, true, func(tx *table.Tx) error { return s.put(tx, first, n) }); err != nil {
					return err
				}
				bar.Add(int64(n))
			}
			return nil
		})
	}
	return clients.Wait()
}

func (s Settings) put(tx *table.Tx, first, n int) error {
	rows, err := tx.EnsureTable("rows")
	if err != nil {
		return err
	}
	var value [valueSize]byte // begins with the key
	for i := uint64(first); i < uint64(first+n); i++ {
		key := i
		if s.Random {
			const odd = 0x9e3779b97f4a7c15 // so no two rows get one key
			key = bits.ReverseBytes64(i * odd)
		}
		binary.BigEndian.PutUint64(value[:], key)
		if err := rows.Put(value[:keySize], value[:]); err != nil {
			return err
		}
	}
	return nil
}
