//go:build external

package backup_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
)

// The device has sectors of 4 KiB, and is full of old data, which must not show through.
func TestExternalRestoreToABlockDevice(t *testing.T) {
	b := startBank(t)
	dir, before := t.TempDir(), b.transfers.Load()
	file, disk := filepath.Join(dir, "backup"), filepath.Join(dir, "disk")
	must(t, save(t, b.Addrs()[0], file, nil))
	b.stop()
	b.Check()

	capacity := b.Geometry.Size() + 8*size.MiB
	must(t, os.WriteFile(disk, bytes.Repeat([]byte("junk"), int(capacity/4)), 0o600))
	loop := clustertest.LoopDevice(t, disk, 4096)
	refused := func(want string, flags ...string) {
		t.Helper()
		if _, err := clustertest.Tarn(t, append([]string{"restore", file, loop}, flags...)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("restoring with %v: got %v, want %q", flags, err, want)
		}
	}
	refused("holds data")
	refused("the device has only", "--force", "--size", fmt.Sprint(capacity+size.MiB))
	refused("too little for this backup", "--force", "--slots", "32")

	restoreAndAudit(t, file, loop, before, "--force")
	report, err := host.Check(t.Context(), loop, nil)
	must(t, errors.Join(err, report.Err()))
	want := uint64(b.Geometry.Pages) + 8*size.MiB/uint64(b.Geometry.PageSize)
	if pages := report.UsedPages + report.FreePages; pages != want {
		t.Errorf("the volume has %d pages, and the device has room for %d", pages, want)
	}
}
