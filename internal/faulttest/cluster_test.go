package faulttest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
)

var must = clustertest.Must

// Small logs and pools make checkpoints and write-backs common.
var (
	smallVolume = []string{"--size", "512MiB", "--log-size", "1MiB"}
	smallPool   = []string{"--pool-size", "512KiB"}
)

// layout describes a cluster of processes.
type layout struct {
	nodes         int    // by default 3
	file          string // the volume; by default in a temporary directory
	format, flags []string
	proxied       bool // all traffic goes through the cluster's network
	rigged        bool // the last node can be made to stop in a write
	// attach returns a node's own path to the volume's file. By default all open the file.
	attach func(t testing.TB, file string) string
}

// cluster is a volume and its `tarn node` processes. Only the test's goroutine may use it.
type cluster struct {
	t       testing.TB
	file    string
	nodes   []*node
	network *network
}

type node struct {
	name, dir, volume string
	addr              string // for clients
	http              string
	command           []string
	rigged            bool

	process  *clustertest.Process // nil while it is down
	doomed   *atomic.Bool         // the test means that process to end
	stopping bool                 // it has had a SIGTERM
}

// startCluster returns once all nodes serve.
func startCluster(t testing.TB, l layout) *cluster {
	t.Helper()
	dir := clustertest.TempDir(t)
	if l.attach != nil {
		dir = t.TempDir() // these tests run alone, and are about real disks
	}
	c := &cluster{t: t, file: cmp.Or(l.file, filepath.Join(dir, "volume")), network: newNetwork(t)}
	c.tarn(append([]string{"format", c.file}, l.format...)...)
	count := cmp.Or(l.nodes, 3)
	for i := range count {
		n := &node{name: fmt.Sprint("n", i+1), volume: c.file, addr: clustertest.FreeAddr(t), http: clustertest.FreeAddr(t)}
		n.dir = filepath.Join(dir, n.name)
		if l.attach != nil {
			n.volume = l.attach(t, c.file)
		}
		n.command = []string{clustertest.Binary(t), "node"}
		if n.rigged = l.rigged && i == count-1; n.rigged {
			n.command = []string{os.Args[0], riggedCommand}
		}
		peer := clustertest.FreeAddr(t)
		n.command = append(n.command, "--name", n.name, "--dir", n.dir, "--volume", n.volume, "--listen", peer, "--addr", n.addr, "--http", n.http)
		if l.proxied {
			peer, n.addr = c.network.addNode(peer, n.addr)
			n.command = append(n.command, "--advertise", peer)
		}
		n.command = append(n.command, l.flags...)
		c.nodes = append(c.nodes, n)
	}
	c.start(0)
	c.awaitStatus(0, "the first node serves", func(s admin.Status) error { return clustertest.Healthy(s, 1) })
	c.heal()
	c.awaitHealthy()
	return c
}

// tarn runs a command, which must succeed.
func (c *cluster) tarn(args ...string) string {
	c.t.Helper()
	out, err := clustertest.Tarn(c.t, args...)
	if err != nil {
		c.t.Fatalf("tarn %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return out
}

func (c *cluster) start(i int) {
	n := c.nodes[i]
	process, doomed := clustertest.Spawn(c.t, exec.Command(n.command[0], n.command[1:]...)), new(atomic.Bool)
	n.process, n.doomed, n.stopping = process, doomed, false
	c.t.Cleanup(func() {
		select {
		case <-process.Exited:
			if !doomed.Load() || strings.Contains(process.Log.String(), "\ngoroutine ") {
				c.t.Errorf("%s ended by itself: %v", n.name, process.ProcessState)
			}
		default:
		}
	})
}

func (c *cluster) signal(i int, s syscall.Signal) {
	if p := c.nodes[i].process; p != nil {
		_ = p.Process.Signal(s) // if it has ended, the test fails for that
	}
}

func (c *cluster) kill(i int) {
	if n := c.nodes[i]; n.process != nil {
		select {
		case <-n.process.Exited:
		default:
			n.doomed.Store(true)
			n.process.Kill()
		}
		n.process = nil
	}
}

func (c *cluster) killAll() {
	for i := range c.nodes {
		c.signal(i, syscall.SIGSTOP) // so that they fail together
	}
	for i := range c.nodes {
		c.kill(i)
	}
}

// terminate asks a node to leave, and does not wait for it.
func (c *cluster) terminate(i int) {
	if n := c.nodes[i]; n.process != nil {
		n.doomed.Store(true)
		n.stopping = true
		c.signal(i, syscall.SIGTERM)
	}
}

// wipe kills a node and deletes its directory.
func (c *cluster) wipe(i int) {
	c.kill(i)
	must(c.t, os.RemoveAll(c.nodes[i].dir))
}

// heal mends the links, resumes the stopped, and starts the dead. A node that has not finished leaving is killed.
func (c *cluster) heal() {
	c.network.heal()
	for i, n := range c.nodes {
		if n.stopping {
			c.kill(i)
		}
		c.disarm(i)
		if n.process == nil {
			c.start(i)
		}
		c.signal(i, syscall.SIGCONT)
	}
}

var impatient = &http.Client{Timeout: 3 * time.Second}

func (c *cluster) status(i int) (s admin.Status, err error) {
	response, err := impatient.Get("http://" + c.nodes[i].http + "/status.json")
	if err != nil {
		return s, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&s)
	return s, err
}

func (c *cluster) awaitStatus(i int, what string, good func(admin.Status) error) (s admin.Status) {
	c.t.Helper()
	await.Success(c.t, what, func() (err error) {
		if s, err = c.status(i); err == nil {
			err = good(s)
		}
		if err != nil {
			time.Sleep(50 * time.Millisecond) // each status asks every node
		}
		return err
	})
	return s
}

func (c *cluster) awaitHealthy() admin.Status {
	c.t.Helper()
	return c.awaitStatus(0, "the cluster is healthy", func(s admin.Status) error { return clustertest.Healthy(s, len(c.nodes)) })
}

// awaitTidy also waits until no slot is in quarantine, and no page in exile.
func (c *cluster) awaitTidy() admin.Status {
	c.t.Helper()
	return c.awaitStatus(0, "the cluster has tidied up", func(s admin.Status) error {
		return errors.Join(clustertest.Healthy(s, len(c.nodes)), tidy(s))
	})
}

func tidy(s admin.Status) error {
	if len(s.Departed) > 0 || s.ExiledPages > 0 {
		return fmt.Errorf("%d pages are in exile, and slots are held by %v", s.ExiledPages, s.Departed)
	}
	return nil
}

func (c *cluster) index(name string) int {
	return slices.IndexFunc(c.nodes, func(n *node) bool { return n.name == name })
}

func (c *cluster) leader() int { return c.index(c.awaitHealthy().Leader) }

// dial returns a client that uses only node i.
func (c *cluster) dial(i int) *client.Client {
	c.t.Helper()
	return dial(c.t, client.Options{Addrs: []string{c.nodes[i].addr}})
}

// addrsFrom returns all nodes' client addresses, with that of node i first.
func (c *cluster) addrsFrom(i int) (addrs []string) {
	for _, n := range slices.Concat(c.nodes[i:], c.nodes[:i]) {
		addrs = append(addrs, n.addr)
	}
	return addrs
}

func dial(t testing.TB, o client.Options) *client.Client {
	t.Helper()
	o.Pinned = true
	cl, err := client.Dial(clustertest.Context(t), o)
	must(t, err)
	t.Cleanup(func() { cl.Close() })
	return cl
}

// check kills all nodes, and has `tarn check` judge what they leave.
func (c *cluster) check() {
	c.t.Helper()
	c.killAll()
	c.tarn("check", c.nodes[0].volume)
}

// logs returns what the running nodes have logged since they started.
func (c *cluster) logs() (text string) {
	for _, n := range c.nodes {
		if n.process != nil {
			text += n.process.Log.String()
		}
	}
	return text
}
