package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
)

// via returns the flags that reach a cluster. The default --timeout is too
// short for a disk whose sync takes seconds.
func via(addrs ...string) string { return " --timeout 1m --addr " + strings.Join(addrs, ",") }

// succeeds runs tarn, whose output must have all the words.
func succeeds(t *testing.T, commandLine string, words ...string) string {
	t.Helper()
	out, err := clustertest.Tarn(t, strings.Fields(commandLine)...)
	clustertest.Must(t, err)
	for _, word := range words {
		if !strings.Contains(out, word) {
			t.Fatalf("tarn %s: no %q in\n%s", commandLine, word, out)
		}
	}
	return out
}

// refuses runs tarn, which must fail with one line that has all the words.
func refuses(t *testing.T, commandLine string, words ...string) {
	t.Helper()
	_, err := clustertest.Tarn(t, strings.Fields(commandLine)...)
	for _, word := range append(words, "exit status 1: tarn: ") {
		if err == nil || !strings.Contains(err.Error(), word) || strings.Count(err.Error(), "\n") != 1 {
			t.Fatalf("tarn %s: want one line with %q, got %v", commandLine, word, err)
		}
	}
}

func TestBadInputGetsOneClearMessage(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	volume, blank, config := filepath.Join(dir, "volume"), filepath.Join(dir, "blank"), filepath.Join(dir, "tarn.yaml")
	clustertest.Must(t, errors.Join(os.WriteFile(blank, nil, 0o600), os.WriteFile(config, []byte("\npool_sise: 1GiB\n"), 0o600)))
	succeeds(t, "format --size 64MiB "+volume, "16 slots")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	clustertest.Must(t, err)
	defer taken.Close()

	node := fmt.Sprintf("node --dir %s/n --volume %s --listen 127.0.0.1:0 --addr= --http= ", dir, volume)
	for commandLine, words := range map[string][]string{
		"format":                                   {"usage: tarn format VOLUME"},
		"format " + volume:                         {"already exists", "--force"},
		"format " + dir:                            {"neither a file nor a block device"},
		"format --size 1MiB " + dir + "/new":       {"at least"},
		"format --size lots " + dir + "/new":       {`"lots" is not a size`},
		"check " + blank:                           {"not a Tarn volume"},
		"repair " + volume:                         {"--confirm-all-dead"},
		"bench --route range":                      {"--route needs --trace", "tarn bench --help"},
		"blob get a - --area films":                {"--area needs --cache"},
		"up":                                       {"--dir"},
		"up --nodes 99 --dir " + dir:               {"1 to 25"},
		"node":                                     {"--volume"},
		node + "--poolsize 1":                      {"unknown flag: --poolsize", "tarn node --help"},
		node + "--volume " + blank:                 {"not a Tarn volume", "tarn format"},
		node + "--volume " + dir + "/new":          {"does not exist"},
		node + "--pool-size 8KiB":                  {"too small", "--pool-size"},
		node + "--policy mru":                      {"mru", "1-dpl"},
		node + "--join nowhere":                    {"HOST:PORT"},
		node + "--config " + config:                {"tarn.yaml:2", `"pool-size"`},
		node + "--listen " + taken.Addr().String(): {"already in use", "--listen"},
		node + "--http " + taken.Addr().String():   {"already in use", "--http"},
	} {
		refuses(t, commandLine, words...)
	}
	succeeds(t, "check "+volume, "sound")
}

func TestTimeoutMustBePositive(t *testing.T) {
	t.Parallel()
	addr := clustertest.FreeAddr(t)
	for _, command := range []string{"status", "get t k", "blob list", "drain n1", "top"} {
		refuses(t, command+" --timeout 0 --addr "+addr, "--timeout must be positive")
	}
}
