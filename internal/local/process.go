package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/tarn-db/tarn/internal/host"
)

const (
	pollInterval = 20 * time.Millisecond
	pollTimeout  = 2 * time.Second
	// newsInterval is how often a slow start is explained.
	newsInterval = 10 * time.Second
	// stopTimeout is how long the nodes get to leave before they are killed.
	stopTimeout = time.Minute
)

// process is a running node.
type process struct {
	*Node
	cmd     *exec.Cmd
	logPath string
}

// group is the nodes that have been started and not yet seen to exit.
type group struct {
	dir     string
	log     io.Writer
	running []*process
	exits   chan *process
}

func (g *group) startAll(ctx context.Context, nodes []*Node) error {
	for i, n := range nodes {
		if err := g.start(n); err != nil {
			return err
		}
		if i == 0 {
			alone, cancel := context.WithTimeout(ctx, headStart)
			err := g.awaitReady(alone)
			cancel()
			if err != nil {
				return err
			}
		}
	}
	return g.awaitReady(ctx)
}

func (g *group) start(n *Node) error {
	p := &process{n, exec.Command(n.Args[0], n.Args[1:]...), filepath.Join(g.dir, n.Name+".log")}
	log, err := os.OpenFile(p.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	p.cmd.Stdout, p.cmd.Stderr = log, log
	// Should this process be killed, its nodes still stop.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	if err := p.cmd.Start(); err != nil {
		return err
	}
	n.PID = p.cmd.Process.Pid
	g.running = append(g.running, p)
	go func() {
		_ = p.cmd.Wait() // ProcessState tells the same
		g.exits <- p
	}()
	return nil
}

// awaitReady returns once all nodes serve or ctx ends. It fails if one exits.
func (g *group) awaitReady(ctx context.Context) error {
	news := time.Now().Add(newsInterval)
	for _, p := range g.running {
		for why := p.unready(ctx); why != ""; why = p.unready(ctx) {
			if time.Now().After(news) {
				fmt.Fprintf(g.log, "waiting for %s: %s\n", p.Name, why)
				news = time.Now().Add(newsInterval)
			}
			select {
			case <-ctx.Done():
				return nil
			case gone := <-g.exits:
				g.forget(gone)
				return fmt.Errorf("%s did not start: %s", gone.Name, gone.lastWords())
			case <-time.After(pollInterval):
			}
		}
	}
	return nil
}

func (g *group) watch(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case gone := <-g.exits:
			g.forget(gone)
			fmt.Fprintf(g.log, "%s has stopped (%s); its args in %s start it again\n", gone.Name, gone.cmd.ProcessState, ManifestName)
		}
	}
}

// stop sends SIGTERM, which a node may get any number of times: Ctrl-C has reached it already.
func (g *group) stop() (err error) {
	g.signal(syscall.SIGTERM)
	g.signal(syscall.SIGCONT)
	for timeout := time.After(stopTimeout); len(g.running) > 0; {
		select {
		case gone := <-g.exits:
			g.forget(gone)
		case <-timeout:
			err = errors.New("some nodes did not stop in time and were killed; the next start recovers them")
			g.signal(syscall.SIGKILL)
		}
	}
	return err
}

func (g *group) signal(s syscall.Signal) {
	for _, p := range g.running {
		_ = p.cmd.Process.Signal(s) // it may just have exited
	}
}

func (g *group) forget(p *process) {
	g.running = slices.DeleteFunc(g.running, func(other *process) bool { return other == p })
}

// unready says why the node does not serve, or "" if it does.
func (p *process) unready(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+p.HTTP+"/readyz", nil)
	if err != nil {
		return err.Error()
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	// Some other cluster's node may have the port, and this one be about to say so.
	if response.StatusCode == http.StatusOK && response.Header.Get(host.ProcessHeader) == fmt.Sprint(p.PID) {
		return ""
	}
	why, _ := io.ReadAll(io.LimitReader(response.Body, 1<<10))
	return fmt.Sprintf("%q", bytes.TrimSpace(why))
}

// lastWords returns the message that the node exited with.
func (p *process) lastWords() string {
	log, _ := os.ReadFile(p.logPath)
	log = bytes.TrimSpace(log)
	if words, ok := bytes.CutPrefix(log[bytes.LastIndexByte(log, '\n')+1:], []byte("tarn: ")); ok {
		return string(words)
	}
	return fmt.Sprintf("%s; see %s", p.cmd.ProcessState, p.logPath)
}
