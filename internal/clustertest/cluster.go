// Package clustertest starts clusters for tests: of nodes in the test's own
// process, or of real tarn processes.
package clustertest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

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
	c := &Cluster{t: t, dir: t.TempDir(), logger: Logger(t), configure: o.Configure}
	c.Volume = filepath.Join(c.dir, "volume")
	o.Format.Size = cmp.Or(o.Format.Size, 512*size.MiB)
	o.Format.LogSize = cmp.Or(o.Format.LogSize, 4*size.MiB)
	o.Format.Slots = cmp.Or(o.Format.Slots, min(max(2*o.Nodes, 8), volume.MaxSlots))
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
	for i := range cmp.Or(o.Nodes, 3) {
		c.Configs = append(c.Configs, c.Config(i))
	}
	var err error
	c.Nodes, err = host.StartAll(Context(t), c.Configs)
	Must(t, err)
	c.AwaitHealthy()
	return c
}

// Config returns a configuration for node i, with ports of its own.
func (c *Cluster) Config(i int) host.Config {
	name := fmt.Sprint("n", i+1)
	config := host.Config{
		Volume: c.Volume, Dir: filepath.Join(c.dir, name), Name: name, PoolSize: 16 * size.MiB, Logger: c.logger,
		Listen: FreeAddr(c.t), ClientAddr: FreeAddr(c.t), HTTPAddr: FreeAddr(c.t),
	}
	if c.configure != nil {
		c.configure(i, &config)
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
		h, err := host.Start(c.Configs[i])
		Must(c.t, err)
		c.Nodes[i] = h
	}
	for _, i := range nodes {
		Must(c.t, c.Nodes[i].Ready(Context(c.t)))
	}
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

// Context ends with the test, or when waiting longer is pointless.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), await.Patience)
	t.Cleanup(cancel)
	return ctx
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Logger returns a logger whose lines are shown if the test fails.
func Logger(t testing.TB) *slog.Logger {
	log := new(Transcript)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the nodes' log:\n%s", log)
		}
	})
	return slog.New(slog.NewTextHandler(log, nil))
}

// Transcript collects what any goroutine writes.
type Transcript struct {
	mu   sync.Mutex
	text []byte
}

func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	return len(p), nil
}

func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}
