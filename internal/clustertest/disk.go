package clustertest

import (
	"fmt"
	"os"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/size"
)

const (
	memoryDir = "/dev/shm"
	// memoryNeeded is ample for the tests of several packages at once.
	memoryNeeded = 4 * size.GiB
)

// TempDir is t.TempDir for a cluster's volume and directories. It lies in memory
// if it can, because dozens of nodes that flush one disk make each other miss
// their leases. No test can tell a flush from none, since none cuts the power.
// Benchmarks get the disk, and so does everyone if TMPDIR is set.
func TempDir(t testing.TB) string {
	t.Helper()
	if _, benchmark := t.(*testing.B); benchmark || os.Getenv("TMPDIR") != "" || !memoryHoldsVolumes() {
		return t.TempDir()
	}
	dir, err := os.MkdirTemp(memoryDir, "tarn-test-")
	Must(t, err)
	t.Cleanup(func() { Must(t, os.RemoveAll(dir)) })
	return dir
}

// memoryHoldsVolumes is false in most containers, for lack of room, and before Linux 6.6, for lack of direct I/O.
var memoryHoldsVolumes = sync.OnceValue(func() bool {
	var space unix.Statfs_t
	if unix.Statfs(memoryDir, &space) != nil || space.Bavail*uint64(space.Bsize) < memoryNeeded {
		return false
	}
	fd, err := unix.Open(memoryDir, unix.O_TMPFILE|unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0o600)
	return err == nil && unix.Close(fd) == nil
})

// bigSectors fails the test on I/O that a disk with sectors of 4 KiB would
// refuse. Memory refuses nothing, and most disks have smaller sectors.
type bigSectors struct {
	device.Device
	t testing.TB
}

func (d bigSectors) Read(p []byte, off int64) error {
	d.checkAligned(p, off)
	return d.Device.Read(p, off)
}

func (d bigSectors) Write(p []byte, off int64) error {
	d.checkAligned(p, off)
	return d.Device.Write(p, off)
}

func (d bigSectors) checkAligned(p []byte, off int64) {
	address := int64(uintptr(unsafe.Pointer(unsafe.SliceData(p))))
	if (address|off|int64(len(p)))%4096 != 0 {
		d.t.Errorf("unaligned I/O: %d bytes at %d, from address %#x", len(p), off, address)
	}
}

// LoopDevice attaches a file as a block device until the test ends. It needs root.
func LoopDevice(t testing.TB, file string, sectorSize int) (path string) {
	t.Helper()
	path = Command(t, "losetup", "--find", "--show", "--direct-io=on", "--sector-size", fmt.Sprint(sectorSize), file)
	t.Cleanup(func() { Command(t, "losetup", "--detach", path) })
	return path
}
