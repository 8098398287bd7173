package clustertest

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// scriptTimeout allows for a script that compiles the program from nothing.
const scriptTimeout = 8 * time.Minute

// Shell runs a bash script in dir and returns its standard output. The test
// fails if any of its commands does. It may be called from a test's cleanup.
func Shell(t testing.TB, dir string, env []string, script string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), scriptTimeout)
	defer cancel()
	var trouble bytes.Buffer
	cmd := exec.CommandContext(ctx, "bash", "-xeuo", "pipefail", "-c", script)
	cmd.Dir, cmd.Stderr, cmd.WaitDelay = dir, &trouble, time.Second
	cmd.Env = append(os.Environ(), env...)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s\n%s", err, out, &trouble)
	}
	return string(out)
}

// Command runs a program, which must succeed, and returns its trimmed output. It may be called from a test's cleanup.
func Command(t testing.TB, name string, args ...string) string {
	t.Helper()
	out, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v: %s", name, strings.Join(args, " "), err, out)
	}
	return strings.TrimSpace(string(out))
}
