package system

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/daemon"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/volume"
)

// NodeCommand is the first argument with which this program starts itself as a
// node. It must then call RunNode with the others.
const NodeCommand = "node"

// RunNode is `tarn node`.
func RunNode(ctx context.Context, args []string, log io.Writer) error {
	flags := pflag.NewFlagSet(NodeCommand, pflag.ContinueOnError)
	d := daemon.New(flags)
	if err := flags.Parse(args); err != nil {
		return err
	}
	return d.Run(ctx, log)
}

// cluster is Tarn's node processes, used through package client.
type cluster struct {
	config       Config
	processes    []*process
	addrs, https []string
	clients      []*client.Client // by route
}

func (c *cluster) start(ctx context.Context, config Config) error {
	const usualNodes, spareSlots, startWidth = 3, 4, 4
	c.config = config
	count := usualNodes
	if config.Workers > 0 {
		count = config.Workers + 1
	}
	if err := loadVolume(ctx, config, max(count+spareSlots, volume.DefaultSlots)); err != nil {
		return err
	}
	// The first node starts alone, and so leads.
	for wave := 1; len(c.processes) < count; wave = min(startWidth, count-len(c.processes)) {
		if err := c.addNodes(ctx, wave, poolSize(config, count)); err != nil {
			return err
		}
	}
	working := c.addrs
	if config.Workers > 0 {
		working = c.addrs[1:]
	}
	for _, addr := range working {
		connection, err := client.Dial(ctx, client.Options{Addrs: []string{addr}, Pinned: true})
		if err != nil {
			return err
		}
		c.clients = append(c.clients, connection)
	}
	if config.Workers > 0 {
		return preheat(ctx, c, config, 1)
	}
	return preheat(ctx, c, config, count)
}

func (c *cluster) addNodes(ctx context.Context, count int, pool int64) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	first := len(c.processes)
	for i := range count {
		name, addr, http := fmt.Sprint("n", first+i+1), freeAddr(), freeAddr()
		dir := filepath.Join(c.config.Dir, name)
		p, err := spawn(exec.Command(self, NodeCommand, "--name", name, "--volume", volumePath(c.config), "--dir", dir,
			"--listen", freeAddr(), "--addr", addr, "--http", http, "--pool-size", fmt.Sprint(pool), "--pprof"), dir+".log", syscall.SIGKILL)
		if err != nil {
			return err
		}
		c.processes, c.addrs, c.https = append(c.processes, p), append(c.addrs, addr), append(c.https, http)
	}
	for i, p := range c.processes[first:] {
		err := p.await(ctx, func(ctx context.Context) error {
			_, header, err := fetch(ctx, c.https[first+i], "/readyz")
			if err == nil && header.Get(host.ProcessHeader) != strconv.Itoa(p.cmd.Process.Pid) {
				return fmt.Errorf("another process has the port %s", c.https[first+i])
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *cluster) client(route int) *client.Client { return c.clients[route%len(c.clients)] }

func (c *cluster) Transact(ctx context.Context, t workload.Txn) error {
	var key [8]byte
	ops := make([]client.Op, len(t.Accesses))
	for i, a := range t.Accesses {
		if a.Update {
			ops[i] = client.Add(tableName, encode(key[:], RowNumber(a)), 1)
		} else {
			ops[i] = client.Get(tableName, encode(key[:], RowNumber(a)))
		}
	}
	results, err := c.client(t.Node).Do(ctx, ops...)
	if slices.ContainsFunc(results, func(r client.Result) bool { return !r.Found }) {
		return errMissing
	}
	return err
}

func (c *cluster) Get(ctx context.Context, route int, key []byte) ([]byte, error) {
	return c.client(route).Get(ctx, tableName, key)
}

func (c *cluster) Put(ctx context.Context, route int, key, value []byte) error {
	_, err := c.client(route).Do(ctx, client.Put(tableName, key, value))
	return err
}

func (c *cluster) Scan(ctx context.Context, route int, from []byte, limit int, visit Visitor) error {
	return c.client(route).View(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(tableName)
		if err != nil {
			return err
		}
		return table.Scan(client.Range{Start: from, Limit: limit}, visit.toTheEnd)
	})
}

// Audit kills the nodes and reads what a new one recovers from the volume.
func (c *cluster) Audit(ctx context.Context, visit Visitor) error {
	if err := c.Close(); err != nil {
		return err
	}
	return withLoneNode(ctx, c.config, func(lone *embedded) error { return lone.Audit(ctx, visit) })
}

func (c *cluster) Close() error {
	for _, connection := range c.clients {
		connection.Close()
	}
	stopAll(c.processes...)
	c.clients, c.processes = nil, nil
	return nil
}

func (c *cluster) Usage(ctx context.Context) (Usage, error) {
	u, err := scrapeAll(ctx, c.https, c.processes)
	if err == nil && c.config.Workers > 0 && u.leader != 0 {
		err = fmt.Errorf("the lead has passed to n%d, which runs transactions; try again on an idle machine", u.leader+1)
	}
	return u, err
}
