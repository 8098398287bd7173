package backup_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

var (
	le   = binary.LittleEndian
	must = clustertest.Must
)

const accounts = 500 // each on a page of its own

// transfer moves money from a record into a new row, so that the rows always
// hold what the records lack, and leaves are split and pages taken meanwhile.
func transfer(files *record.Directory, accounts uint64) func(*table.Tx) error {
	from, amount, key := rand.Uint64N(accounts), rand.Uint64N(100), le.AppendUint64(nil, rand.Uint64())
	return func(tx *table.Tx) error {
		f, err := files.Open(tx, "accounts")
		if err != nil {
			return err
		}
		rows, err := tx.EnsureTable("deposits")
		if err != nil {
			return err
		}
		balance := make([]byte, 8)
		return errors.Join(f.ReadForUpdate(from, balance), f.Write(from, le.AppendUint64(nil, le.Uint64(balance)-amount)),
			rows.Put(key, append(le.AppendUint64(nil, amount), make([]byte, 20*amount)...)))
	}
}

func audit(t *testing.T, h *host.Host) (total uint64, deposits int64) {
	must(t, h.Run(t.Context(), false, func(tx *table.Tx) error {
		total, deposits = 0, 0
		f, err := h.Records().Open(tx, "accounts")
		balance := make([]byte, 8)
		for n := uint64(0); n < accounts && err == nil; n++ {
			err = f.Read(n, balance)
			total += le.Uint64(balance)
		}
		rows, tableErr := tx.Table("deposits")
		if err := errors.Join(err, tableErr); err != nil {
			return err
		}
		return rows.Scan(table.Range{}, func(r table.Row) bool {
			total, deposits = total+le.Uint64(r.Value), deposits+1
			return true
		})
	}))
	return total, deposits
}

func TestBackupDuringTransfersRestoresWithTheRightTotal(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Nodes: 3})
	must(t, c.Records(0).Create(t.Context(), c.Run(0), "accounts", record.Shape{Size: 8, Count: accounts, PerPage: 1}))
	clustertest.Binary(t)
	var transfers atomic.Int64
	var stop atomic.Bool
	var writers errgroup.Group
	for w := range 6 {
		writers.Go(func() (err error) {
			for ; !stop.Load() && err == nil; transfers.Add(1) {
				err = c.Run(w%3)(t.Context(), true, transfer(c.Records(w%3), accounts))
			}
			return err
		})
	}
	await.True(t, "transfers are under way", func() bool { return transfers.Load() > 100 })
	dir, before := t.TempDir(), transfers.Load()
	file, restored := filepath.Join(dir, "backup"), filepath.Join(dir, "volume")
	_, err := clustertest.Tarn(t, "backup", file, "--addr", c.Addrs()[1], "--timeout", "1m")
	stop.Store(true)
	must(t, errors.Join(err, writers.Wait()))
	c.Check()

	_, err = clustertest.Tarn(t, "restore", file, restored, "--slots", "3")
	must(t, err)
	_, err = clustertest.Tarn(t, "check", restored)
	must(t, err)
	hosts, err := host.StartAll(clustertest.Context(t), []host.Config{{Volume: restored, Dir: filepath.Join(dir, "node")}})
	must(t, err)
	defer hosts[0].Kill()
	must(t, hosts[0].Run(t.Context(), true, transfer(hosts[0].Records(), accounts)))
	if total, deposits := audit(t, hosts[0]); total != 0 || deposits <= before {
		t.Errorf("the total is off by %d, with %d deposits of the %d made before the backup", int64(total), deposits-1, before)
	}
}

func TestDamagedBackupIsRefused(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{Pages: 100})
	c.Update(0, func(tx *table.Tx) error { _, err := tx.CreateTable("t"); return err })
	file := filepath.Join(t.TempDir(), "backup")
	_, err := clustertest.Tarn(t, "backup", file, "--addr", c.Addrs()[0], "--timeout", "1m")
	must(t, err)
	whole, err := os.ReadFile(file)
	must(t, err)
	verify := func(data []byte) error { _, err := backup.Verify(t.Context(), bytes.NewReader(data), nil); return err }
	must(t, verify(whole))
	for n := range whole {
		if verify(whole[:n]) == nil {
			t.Fatalf("the first %d of %d bytes pass as a backup", n, len(whole))
		}
	}
	altered := bytes.Clone(whole)
	altered[len(altered)/2] ^= 1
	for _, data := range [][]byte{altered, append(bytes.Clone(whole), 'x')} {
		if err := verify(data); !errors.Is(err, backup.ErrDamaged) {
			t.Errorf("an altered backup: %v", err)
		}
	}

	cut, absent := file+".cut", file+".volume"
	must(t, os.WriteFile(cut, whole[:len(whole)-1], 0o600))
	c.Check()
	for want, args := range map[string][]string{
		"ends too early":    {"restore", cut, absent},
		"incomplete":        {"restore", cut, c.Volume, "--force"},
		"pass --force to d": {"restore", file, c.Volume},
		"not a Tarn backup": {"restore", c.Volume, absent},
		"both the backup":   {"restore", file, file, "--force"},
		"at least":          {"restore", file, absent, "--size", fmt.Sprint(c.Geometry.Size() - 4096)},
		"pass --force to r": {"backup", file},
	} {
		if _, err := clustertest.Tarn(t, args...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("tarn %v: got %v, want %q", args, err, want)
		}
	}
	if _, err := os.Stat(absent); err == nil {
		t.Error("a failed restore left a file")
	}
	if report, err := host.Check(t.Context(), c.Volume, nil); err != nil || report.Tables != 1 {
		t.Errorf("after refused restores the old volume holds %+v (%v)", report, err)
	}
}

// stalled takes nothing until its context ends.
type stalled struct {
	ctx     context.Context
	reached chan struct{}
}

func (s stalled) Write([]byte) (int, error) {
	close(s.reached)
	<-s.ctx.Done()
	return 0, s.ctx.Err()
}

func TestStalledBackupHoldsUpNoWriterAndNoLaterBackup(t *testing.T) {
	t.Parallel()
	c := storetest.Start(t, storetest.Options{})
	ctx, cancel := context.WithCancel(t.Context())
	out := stalled{ctx, make(chan struct{})}
	var group errgroup.Group
	group.Go(func() error { return backup.Write(ctx, out, c.Run(0), c.Geometry) })
	<-out.reached
	for i := range 20 {
		c.Update(0, func(tx *table.Tx) error { _, err := tx.CreateTable(fmt.Sprint(i)); return err })
	}
	cancel()
	if err := group.Wait(); !errors.Is(err, context.Canceled) {
		t.Errorf("the stalled backup ended with %v", err)
	}
	must(t, backup.Write(t.Context(), new(bytes.Buffer), c.Run(0), c.Geometry))
}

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
