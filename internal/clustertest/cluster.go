// Package clustertest starts clusters for tests: of nodes in the test's own
// process, or of real tarn processes.
package clustertest

import (
	"cmp"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

const defaultNodes = 3

// Options describe a cluster in this process.
type Options struct {
	Nodes     int                // by default 3
	Format    host.FormatOptions // by default 512 MiB, with small logs
	Configure func(i int, c *host.Config)
}

// Cluster is a volume and its nodes, which are killed when the test ends. Each
// has a client and an HTTP port, and keeps its addresses over restarts.
type Cluster struct {
	Volume  string
	Nodes   []*host.Host
	Configs []host.Config

	t         testing.TB
	dir       string
	logger    *slog.Logger
	configure func(i int, c *host.Config)
}

// New formats a volume, and starts no node.
func New(t testing.TB, o Options) *Cluster {
	t.Helper()
	c := &Cluster{t: t, dir: TempDir(t), logger: Logger(t), configure: o.Configure}
	c.Volume = filepath.Join(c.dir, "volume")
	o.Format.Size = cmp.Or(o.Format.Size, 512*size.MiB)
	o.Format.LogSize = cmp.Or(o.Format.LogSize, 4*size.MiB)
	// On a slow machine a node may start several members before the first is recovered.
	o.Format.Slots = cmp.Or(o.Format.Slots, min(max(4*cmp.Or(o.Nodes, defaultNodes), 8), volume.MaxSlots))
	_, _, err := host.Format(t.Context(), c.Volume, o.Format)
	Must(t, err)
	t.Cleanup(func() {
		for _, h := range c.Nodes {
			h.Kill()
		}
	})
	return c
}

// Start returns once all nodes serve and the voters have been chosen.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	c := New(t, o)
	for i := range cmp.Or(o.Nodes, defaultNodes) {
		c.Configs = append(c.Configs, c.Config(i))
	}
	var err error
	c.Nodes, err = host.StartAll(Context(t), c.Configs)
	Must(t, err)
	c.AwaitHealthy()
	return c
}

// Config returns a configuration for node i, with ports of its own. The test fails if the node's I/O is unaligned.
func (c *Cluster) Config(i int) host.Config {
	name := fmt.Sprint("n", i+1)
	config := host.Config{
		Volume: c.Volume, Dir: filepath.Join(c.dir, name), Name: name, PoolSize: 16 * size.MiB, Logger: c.logger,
		Listen: FreeAddr(c.t), ClientAddr: FreeAddr(c.t), HTTPAddr: FreeAddr(c.t),
	}
	if c.configure != nil {
		c.configure(i, &config)
	}
	wrap := config.Wrap
	config.Wrap = func(dev device.Device) device.Device {
		dev = bigSectors{dev, c.t}
		if wrap != nil {
			dev = wrap(dev)
		}
		return dev
	}
	return config
}

// Launch starts one more node, and does not wait for it to serve.
func (c *Cluster) Launch() *host.Host {
	c.t.Helper()
	config := c.Config(len(c.Nodes))
	h, err := host.Start(config)
	Must(c.t, err)
	c.Nodes, c.Configs = append(c.Nodes, h), append(c.Configs, config)
	return h
}

// Kill stops node i as a crash would.
func (c *Cluster) Kill(i int) { c.Nodes[i].Kill() }

// Restart starts stopped nodes again, and waits until they serve.
func (c *Cluster) Restart(nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		c.Relaunch(i)
	}
	for _, i := range nodes {
		Must(c.t, c.Nodes[i].Ready(Context(c.t)))
	}
}

// Relaunch starts a stopped node again, and does not wait for it to serve.
func (c *Cluster) Relaunch(i int) *host.Host {
	c.t.Helper()
	var h *host.Host
	var err error
	// A child that another test has forked holds the old ports until it execs.
	await.True(c.t, "the node's ports are free", func() bool {
		h, err = host.Start(c.Configs[i])
		return err == nil || !strings.Contains(err.Error(), "is already in use")
	})
	Must(c.t, err)
	c.Nodes[i] = h
	return h
}

// Leader waits for a node to lead, and returns its index.
func (c *Cluster) Leader() (i int) {
	c.t.Helper()
	await.True(c.t, "a node leads", func() bool {
		i = slices.IndexFunc(c.Nodes, (*host.Host).Leads)
		return i >= 0
	})
	return i
}

// AwaitHealthy waits until all nodes serve in one cluster, with all the voters that it can have.
func (c *Cluster) AwaitHealthy() {
	c.t.Helper()
	await.Success(c.t, "the cluster is healthy", func() error {
		return Healthy(c.Nodes[c.Leader()].Overview(c.t.Context()), len(c.Nodes))
	})
}

// Healthy returns nil if a status shows that many nodes serving, and no voter missing.
func Healthy(s admin.Status, nodes int) error {
	serving, voters := 0, 0
	for _, n := range s.Nodes {
		if n.State == admin.Serving {
			serving++
		}
		if n.Voter {
			voters++
		}
	}
	if s.Leader == "" || serving != nodes || len(s.Nodes) != nodes || len(s.DownVoters) > 0 || nodes >= 3 && voters < 3 {
		return fmt.Errorf("%d of %d nodes serve and %d vote, led by %q: %q", serving, nodes, voters, s.Leader, s.Advice)
	}
	return nil
}

// Addrs returns the nodes' client addresses.
func (c *Cluster) Addrs() (addrs []string) {
	for _, h := range c.Nodes {
		addrs = append(addrs, h.ClientAddr())
	}
	return addrs
}
