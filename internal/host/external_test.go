//go:build external

package host_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
)

var command = clustertest.Command

// Each node has a block device of its own, with sectors of 4 KiB, over one file.
func TestExternalFailure09And12OnBlockDevices(t *testing.T) {
	file, mountPoint := filepath.Join(t.TempDir(), "disk"), t.TempDir()
	must(t, os.WriteFile(file, nil, 0o600))
	must(t, os.Truncate(file, 128*size.MiB))
	devices := []string{clustertest.LoopDevice(t, file, 4096), clustertest.LoopDevice(t, file, 4096)}
	format := func(force bool) error {
		_, _, err := host.Format(t.Context(), devices[0], host.FormatOptions{Force: force})
		return err
	}
	command(t, "mkfs.ext4", "-q", devices[0])
	wantError(t, format(false), "ext4", "--force")
	command(t, "mount", devices[0], mountPoint)
	err := format(true)
	command(t, "umount", mountPoint)
	wantError(t, err, "mounted")
	must(t, format(true))

	c := newCluster(t, clustertest.Options{Configure: func(i int, c *host.Config) { c.Volume = devices[i] }})
	c.Volume = devices[1]
	increment(t, c.Launch(), 1)
	increment(t, c.Launch(), 2)
	c.AwaitHealthy()

	must(t, os.Truncate(file, 256*size.MiB))
	command(t, "losetup", "--set-capacity", devices[0])
	_, err = c.Nodes[0].Grow(t.Context(), admin.GrowRequest{})
	wantError(t, err, "n2 sees only 128 MiB")
	command(t, "losetup", "--set-capacity", devices[1])
	grown, err := c.Nodes[0].Grow(t.Context(), admin.GrowRequest{})
	must(t, err)
	if grown.Pages < 128*size.MiB/4096 {
		t.Errorf("grew to %d pages", grown.Pages)
	}
	closeAndCheck(t, c)
}
