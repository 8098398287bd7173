package system

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	startTimeout = 2 * time.Minute
	pollInterval = 20 * time.Millisecond
	// clockTick is the unit of the times in /proc.
	clockTick = 10 * time.Millisecond
	// Ports come from below the kernel's ephemeral range, so that no outgoing
	// connection takes one before its server has started.
	lowestPort, portCount = 12000, 20000
)

// process is a server that this program has started.
type process struct {
	cmd     *exec.Cmd
	logPath string
	quit    syscall.Signal
	exited  chan struct{}
}

// spawn starts cmd. The signal quit ends it at once, and is also sent if this program dies.
func spawn(cmd *exec.Cmd, logPath string, quit syscall.Signal) (*process, error) {
	log, err := os.Create(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = quit
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{cmd, logPath, quit, make(chan struct{})}
	go func() {
		_ = cmd.Wait() // the log says why it ended
		close(p.exited)
	}()
	return p, nil
}

// await polls until ready succeeds. It fails if the process ends first.
func (p *process) await(ctx context.Context, ready func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		attempt, cancel := context.WithTimeout(ctx, 2*time.Second)
		err := ready(attempt)
		if cancel(); err == nil {
			return nil
		}
		select {
		case <-p.exited:
			return fmt.Errorf("%s ended: %s", p.cmd.Path, p.lastWords())
		case <-ctx.Done():
			return fmt.Errorf("%s did not start (%w): %s", p.cmd.Path, err, p.lastWords())
		case <-time.After(pollInterval):
		}
	}
}

func (p *process) lastWords() []byte {
	log, _ := os.ReadFile(p.logPath)
	return bytes.TrimSpace(log[max(len(log)-500, 0):])
}

func stopAll(processes ...*process) {
	for _, p := range processes {
		_ = p.cmd.Process.Signal(p.quit) // it may have exited
	}
	for _, p := range processes {
		<-p.exited
	}
}

// cpuTime returns the user and system time that the process has used.
func (p *process) cpuTime() (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	const userTimeField = 11 // counted from the end of the command's name
	var total time.Duration
	for _, field := range strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))[userTimeField:][:2] {
		ticks, err := strconv.Atoi(field)
		if err != nil {
			return 0, err
		}
		total += time.Duration(ticks) * clockTick
	}
	return total, nil
}

var firstPort, portsTried = rand.Int64N(portCount), atomic.Int64{}

// freeAddr returns a loopback address that is free, and that it has not returned before.
func freeAddr() string {
	var addr string
	for range portCount {
		addr = fmt.Sprint("127.0.0.1:", lowestPort+(firstPort+portsTried.Add(1))%portCount)
		if listener, err := net.Listen("tcp", addr); err == nil && listener.Close() == nil {
			break
		}
	}
	return addr // if none is free, its server says so
}
