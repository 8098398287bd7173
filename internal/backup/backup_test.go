package backup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

func TestBackupDuringTransfersRestoresWithTheRightTotal(t *testing.T) {
	t.Parallel()
	clustertest.Binary(t) // before the load, which would slow the build
	b := startBank(t)
	file, before := filepath.Join(t.TempDir(), "backup"), b.transfers.Load()
	_, err := clustertest.Tarn(t, "backup", file, "--addr", b.Addrs()[1], "--timeout", "1m")
	must(t, err)
	b.stop()
	b.Check()
	restoreAndAudit(t, file, filepath.Join(clustertest.TempDir(t), "volume"), before, "--slots", "3")
}

// tripwire calls trip before its first write.
type tripwire struct {
	io.Writer
	trip func()
}

func (w *tripwire) Write(p []byte) (int, error) {
	if trip := w.trip; trip != nil {
		w.trip = nil
		trip()
	}
	return w.Writer.Write(p)
}

// save does what `tarn backup` does, and calls midway when the first bytes arrive.
func save(t *testing.T, addr, file string, midway func()) error {
	pool, err := rpc.NewPool(rpc.PoolConfig{Addrs: []string{addr}})
	must(t, err)
	defer pool.Close()
	ctx := clustertest.Context(t)
	node, err := pool.Pick(ctx)
	must(t, err)
	return backup.Save(file, false, func(w io.Writer) error {
		_, err := backup.Fetch(ctx, node.Conn, &tripwire{w, midway}, nil)
		return err
	})
}

func TestBackupDuringWhichANodeDies(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		harm     func(b *bank, source, leader int)
		mustFail bool
	}{
		"its own node":      {func(b *bank, source, _ int) { b.Kill(source) }, true},
		"its node's member": {func(b *bank, source, _ int) { b.stopMember(source) }, false},
		"the leader":        {func(b *bank, _, leader int) { b.Kill(leader) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			clustertest.Binary(t)
			b := startBank(t)
			// More than the stream holds unread, so that the first pass cannot end before the harm is done.
			ballast := io.LimitReader(rand.NewChaCha8([32]byte{}), 2*rpc.Window)
			_, err := b.Nodes[0].Blobs().Put(clustertest.Context(t), "ballast", ballast)
			must(t, err)
			leader := b.Leader()
			source, bystander := (leader+1)%3, (leader+2)%3
			dir, before := t.TempDir(), b.transfers.Load()
			file := filepath.Join(dir, "backup")

			err = save(t, b.Addrs()[source], file, func() { c.harm(b, source, leader) })
			t.Log("the backup gave:", err)
			if err == nil && c.mustFail {
				t.Fatal("the backup ended before its node died")
			}
			if err != nil {
				if left, _ := os.ReadDir(dir); len(left) > 0 || !strings.Contains(err.Error(), "take it again") {
					t.Fatalf("the failure does not say what to do, or has left files: %v", left)
				}
				await.Success(t, "another node takes a backup", func() error { return save(t, b.Addrs()[bystander], file, nil) })
			}
			b.awaitTransfers()
			b.stop()
			restoreAndAudit(t, file, filepath.Join(clustertest.TempDir(t), "volume"), before)
		})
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
