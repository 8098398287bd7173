package faulttest

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/daemon"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/volume"
)

// riggedCommand, as its first argument, makes the test program a node with a trap in its device.
const riggedCommand = "rigged-node"

// What a rigged node logs.
const (
	trapSprung = "stopping before a write at byte "
	trapPassed = "the late write has landed"
)

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == riggedCommand {
		fmt.Fprintln(os.Stderr, runRigged(os.Args[2:]))
		os.Exit(1)
	}
	clustertest.ShareCores(4)
	os.Exit(m.Run())
}

func runRigged(args []string) error {
	flags := pflag.NewFlagSet(riggedCommand, pflag.ExitOnError)
	d := daemon.New(flags)
	if err := flags.Parse(args); err != nil {
		return err
	}
	config, err := d.Config(os.Stderr)
	if err != nil {
		return err
	}
	config.Wrap = func(dev device.Device) device.Device {
		v, err := volume.Open(dev)
		if err != nil {
			return dev // Start will say why
		}
		return &trap{Device: dev, blocks: v.Geometry.Offset(1), baitFile: baitFile(config.Dir)}
	}
	h, err := host.Start(config)
	if err != nil {
		return err
	}
	<-h.Done()
	return h.Close()
}

// trap stops its own process between a fence check and an in-place write: the
// first that contains what baitFile holds. If the file is still there when the
// process is resumed, it stops once more, as soon as the write has landed.
type trap struct {
	device.Device
	blocks   int64 // where the spares and pages begin
	baitFile string

	mu sync.Mutex // holds back the batch's other writes
}

func (t *trap) Write(p []byte, off int64) error {
	if off < t.blocks {
		return t.Device.Write(p, off)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	bait, err := os.ReadFile(t.baitFile)
	if err != nil || !bytes.Contains(p, bait) {
		return t.Device.Write(p, off)
	}
	fmt.Fprint(os.Stderr, trapSprung, off+int64(bytes.Index(p, bait)), "\n")
	stopProcess()
	if err := t.Device.Write(p, off); err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, trapPassed)
	if _, err := os.Stat(t.baitFile); err == nil {
		stopProcess()
	}
	return nil
}

// stopProcess signals the calling thread, which so cannot run on before the others have stopped.
func stopProcess() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Tgkill(unix.Getpid(), unix.Gettid(), unix.SIGSTOP); err != nil {
		panic(err)
	}
}

func baitFile(dir string) string { return filepath.Clean(dir) + ".bait" }

// arm sets a rigged node's trap for the next page that contains bait.
func (c *cluster) arm(i int, bait string) {
	file := baitFile(c.nodes[i].dir)
	must(c.t, os.WriteFile(file+".new", []byte(bait), 0o600))
	must(c.t, os.Rename(file+".new", file))
}

func (c *cluster) disarm(i int) { must(c.t, os.RemoveAll(baitFile(c.nodes[i].dir))) }
