package clustertest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/local"
)

// build leaves the program in Go's build cache, so all test packages share one link.
var build = sync.OnceValues(func() (path string, err error) {
	for range 2 { // the run that links names a temporary file, and the next the cached one
		var trouble bytes.Buffer
		cmd := exec.Command("go", "run", "-exec", "echo", "github.com/tarn-db/tarn/cmd/tarn")
		cmd.Stderr = &trouble
		out, err := cmd.Output()
		if err != nil {
			return "", fmt.Errorf("building tarn: %w\n%s", err, &trouble)
		}
		path = strings.TrimSpace(string(out))
		if _, err := os.Stat(path); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("go run did not leave tarn in its cache, but at %s", path)
})

// Binary returns the path of the tarn program.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	Must(t, err)
	return path
}

// Tarn runs a command to its end and returns its standard output. The error holds its standard error.
func Tarn(t testing.TB, args ...string) (string, error) {
	t.Helper()
	binary := Binary(t) // first, lest a slow build use up the command's time
	out, err := exec.CommandContext(Context(t), binary, args...).Output()
	if exit := new(exec.ExitError); errors.As(err, &exit) {
		err = fmt.Errorf("%w: %s", err, exit.Stderr)
	}
	return string(out), err
}

// Process is a program that runs until the test ends, at the latest.
type Process struct {
	*exec.Cmd
	Log    *Transcript // its standard output and error
	Exited chan struct{}
}

// Spawn starts a program. Its log is shown if the test fails.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd, new(Transcript), make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p.Log, p.Log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	Must(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // ProcessState tells the same
		close(p.Exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			t.Logf("%s:\n%s", cmd, p.Log)
		}
	})
	return p
}

// Kill sends SIGKILL to the process and its children, and waits for its end.
func (p *Process) Kill() {
	select {
	case <-p.Exited:
	default:
		_ = syscall.Kill(-p.Process.Pid, syscall.SIGKILL) // it may just have exited
		<-p.Exited
	}
}

// Terminate sends SIGTERM, and returns the exit code.
func (p *Process) Terminate() int {
	_ = p.Process.Signal(syscall.SIGTERM) // it may have exited
	<-p.Exited
	return p.ProcessState.ExitCode()
}

// Local is a running `tarn up`.
type Local struct {
	local.Manifest
	*Process
	Dir string
}

// Up runs `tarn up` with further flags, and returns once all nodes serve.
func Up(t testing.TB, nodes int, flags ...string) *Local {
	t.Helper()
	l := &Local{Dir: TempDir(t)}
	args := []string{"up", "--dir", l.Dir, "--nodes", fmt.Sprint(nodes), "--port", fmt.Sprint(FreePorts(t, 4*nodes)), "--size", "512MiB"}
	l.Process = Spawn(t, exec.Command(Binary(t), append(args, flags...)...))
	t.Cleanup(func() {
		for i := 0; t.Failed() && i < nodes; i++ {
			log, _ := os.ReadFile(filepath.Join(l.Dir, fmt.Sprintf("n%d.log", i+1)))
			t.Logf("n%d:\n%s", i+1, log)
		}
	})
	await.Success(t, "tarn up has written cluster.json", func() error {
		select {
		case <-l.Exited:
			t.Fatal("tarn up has exited")
		default:
		}
		text, err := os.ReadFile(filepath.Join(l.Dir, local.ManifestName))
		return errors.Join(err, json.Unmarshal(text, &l.Manifest))
	})
	return l
}

// Addrs returns the nodes' client addresses.
func (l *Local) Addrs() (addrs []string) {
	for _, n := range l.Nodes {
		addrs = append(addrs, n.Addr)
	}
	return addrs
}

// Restart starts a node that has stopped, as an operator would.
func (l *Local) Restart(t testing.TB, i int) *Process {
	t.Helper()
	n := l.Nodes[i]
	p := Spawn(t, exec.Command(n.Args[0], n.Args[1:]...))
	n.PID = p.Process.Pid
	return p
}

// AwaitHealthy waits until `tarn status` shows that many nodes serving, and no voter missing.
func (l *Local) AwaitHealthy(t testing.TB, nodes int) (status admin.Status) {
	t.Helper()
	await.Success(t, "the cluster is healthy", func() error {
		out, err := Tarn(t, "status", "--json", "--addr", strings.Join(l.Addrs(), ","))
		status = admin.Status{}
		return errors.Join(err, json.Unmarshal([]byte(out), &status), Healthy(status, nodes))
	})
	return status
}
