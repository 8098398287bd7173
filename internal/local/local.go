// Package local runs a cluster of separate processes on this host, for `tarn up`.
package local

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/tarn-db/tarn/internal/datadir"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	// Each node has a client, an HTTP, an NBD and a peer port, in that order.
	portsPerNode = 4
	// MaxNodes keeps a cluster within 100 ports.
	MaxNodes = 100 / portsPerNode

	// ManifestName is the file, in the cluster's directory, that describes it while it runs.
	ManifestName = "cluster.json"

	// headStart lets the first node found the cluster alone. It does not wait
	// for more, because after a crash that node needs the others for a quorum.
	headStart = time.Second
)

// Config describes a local cluster.
type Config struct {
	Dir        string
	Nodes      int
	Port       int
	NBD        bool
	VolumeSize int64    // on first use
	NodeArgs   []string // added to each node's command line
	Executable string
	Out, Log   io.Writer // for the summary, and for news of the nodes
}

// Manifest is the content of cluster.json.
type Manifest struct {
	Volume string  `json:"volume"`
	Nodes  []*Node `json:"nodes"`
}

// Node is one process of the cluster.
type Node struct {
	Name string   `json:"name"`
	PID  int      `json:"pid"`
	Addr string   `json:"addr"`
	HTTP string   `json:"http"`
	NBD  string   `json:"nbd"`
	Args []string `json:"args"`
}

// Up runs the cluster until ctx ends. It restarts no node, and outlasts them
// all, since they may be started again by hand.
func Up(ctx context.Context, c Config) (err error) {
	switch {
	case c.Nodes < 1 || c.Nodes > MaxNodes:
		return fmt.Errorf("--nodes is %d, but a local cluster has 1 to %d; start more with `tarn node`", c.Nodes, MaxNodes)
	case c.Port < 1 || c.Port+c.Nodes*portsPerNode > 1<<16:
		return fmt.Errorf("--port %d leaves no room for %d ports between 1 and 65535", c.Port, c.Nodes*portsPerNode)
	}
	if c.Dir, err = filepath.Abs(c.Dir); err != nil {
		return err
	}
	lock, err := datadir.Lock(c.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	manifest, path := c.plan(), filepath.Join(c.Dir, ManifestName)
	// A run that was killed has left its manifest, which scripts would take for this one's.
	if err := removeIfExists(path); err != nil {
		return err
	}
	if err := c.formatOnFirstUse(ctx, manifest.Volume); err != nil {
		return err
	}

	group := &group{dir: c.Dir, log: c.Log, exits: make(chan *process, c.Nodes)}
	defer func() { err = errors.Join(err, removeIfExists(path), group.stop()) }()
	if err := group.startAll(ctx, manifest.Nodes); err != nil || ctx.Err() != nil {
		return err
	}
	text, err := json.MarshalIndent(manifest, "", "  ")
	if err != nil {
		return err
	}
	if err := datadir.ReplaceFile(path, append(text, '\n')); err != nil {
		return err
	}
	c.summarize(manifest)
	group.watch(ctx)
	return nil
}

func (c Config) plan() Manifest {
	m := Manifest{Volume: filepath.Join(c.Dir, "volume")}
	for i := range c.Nodes {
		port := func(n int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(c.Port+i*portsPerNode+n)) }
		n := &Node{Name: fmt.Sprint("n", i+1), Addr: port(0), HTTP: port(1)}
		n.Args = []string{c.Executable, "node", "--name", n.Name, "--volume", m.Volume, "--dir", filepath.Join(c.Dir, n.Name),
			"--addr", n.Addr, "--http", n.HTTP, "--listen", port(3)}
		if c.NBD {
			n.NBD = port(2)
			n.Args = append(n.Args, "--nbd", n.NBD)
		}
		n.Args = append(n.Args, c.NodeArgs...)
		m.Nodes = append(m.Nodes, n)
	}
	return m
}

func removeIfExists(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (c Config) formatOnFirstUse(ctx context.Context, volumePath string) error {
	if _, err := os.Lstat(volumePath); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// Every node may need a second slot while its first is being recovered.
	layout := volume.FormatOptions{Slots: max(volume.DefaultSlots, 2*c.Nodes)}
	_, _, err := host.Format(ctx, volumePath, host.FormatOptions{FormatOptions: layout, Size: c.VolumeSize})
	return err
}

func (c Config) summarize(m Manifest) {
	for _, n := range m.Nodes {
		fmt.Fprintf(c.Out, "%-4s pid %-8d clients %s  http://%s", n.Name, n.PID, n.Addr, n.HTTP)
		if n.NBD != "" {
			fmt.Fprintf(c.Out, "  nbd://%s", n.NBD)
		}
		fmt.Fprintln(c.Out)
	}
	fmt.Fprintf(c.Out, "\nThe cluster serves; its logs are in %s. Ctrl-C stops it. Try:\n  tarn status --addr %s\n", c.Dir, m.Nodes[0].Addr)
}
