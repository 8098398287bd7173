package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/tarn-db/tarn/internal/blob"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/nbd"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/table"
)

// diskPatience is how long an NBD write outwaits the cluster's troubles; a read
// waits as long as its client. An error from a disk costs far more than a pause.
const diskPatience = 2 * time.Minute

// diskRunner runs the transactions of one NBD connection. Its writes end with
// the member that it began under. Their client may since have given up on this
// node and written the same blocks through another, so a later member must not
// carry them out.
func (h *Host) diskRunner(in *incumbent) table.Runner {
	return func(ctx context.Context, writable bool, fn func(*table.Tx) error) error {
		run := h.Run
		if writable {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, diskPatience)
			defer cancel()
			run = in.store.Load().Run
		}
		for {
			err := run(ctx, writable, fn)
			doomed := writable && in.Err() != nil
			passing := errors.Is(err, errs.ErrLockTimeout) || errors.Is(err, errs.ErrUnavailable) && !doomed
			if !passing || !sleep(ctx, minRetry) {
				return err
			}
		}
	}
}

func isSocketPath(addr string) bool {
	return strings.Contains(addr, "/") && !strings.Contains(addr, "://")
}

func (h *Host) listenNBD() (net.Listener, error) {
	path := h.config.NBDAddr
	if !isSocketPath(path) {
		return h.listen("--nbd", path)
	}
	removeIfStale(path)
	listener, err := net.Listen("unix", path)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is a file, or a socket in use: choose another path with --nbd", path)
	} else if err != nil {
		return nil, fmt.Errorf("--nbd: %w; a socket needs a directory that exists, and a path under 108 bytes", err)
	}
	return listener, os.Chmod(path, 0o660)
}

// removeIfStale removes a socket that a crashed node has left behind.
func removeIfStale(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if conn, err := net.Dial("unix", path); err == nil {
		conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		os.Remove(path)
	}
}

func (h *Host) serveNBD() *nbd.Server {
	config := nbd.Config{Exports: exports{h}, Logger: h.log}
	if h.credentials != nil && !isSocketPath(h.config.NBDAddr) {
		config.TLS = h.credentials.ServerConfig(security.Client)
	}
	return nbd.Serve(h.ports.nbd, config)
}

// NBDAddr is where the node exports its blobs: HOST:PORT, a socket's path, or "".
func (h *Host) NBDAddr() string { return h.reachableAt(h.ports.nbd) }

// exports offers each blob as a disk.
type exports struct{ host *Host }

func (e exports) List(ctx context.Context) (names []string, err error) {
	for entry, err := range e.host.Blobs().List(ctx, "", "") {
		if err != nil {
			return nil, err
		}
		names = append(names, entry.Name)
	}
	return names, nil
}

func (e exports) Open(ctx context.Context, name string) (nbd.Disk, int64, error) {
	in, err := e.host.awaitIncumbent(ctx, nil)
	if err != nil {
		return nil, 0, err
	}
	return blob.NewStore(e.host.diskRunner(in), sched.System{}, rand.Uint64).Open(ctx, name)
}
