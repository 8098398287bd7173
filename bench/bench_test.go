package bench

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
)

// execute runs `tarn bench` in this process, and returns its standard output.
func execute(t *testing.T, commandLine string) ([]byte, error) {
	var printed bytes.Buffer
	cmd := Command()
	cmd.SetArgs(strings.Fields(commandLine))
	cmd.SetOut(&printed)
	cmd.SetErr(io.Discard)
	err := cmd.ExecuteContext(t.Context())
	return printed.Bytes(), err
}

// measure runs a bench with --json and --out. It returns the results, and the report's directory.
func measure[Result any](t *testing.T, commandLine string) (results []Result, dir string) {
	t.Helper()
	dir = t.TempDir()
	printed, err := execute(t, commandLine+" --json --out "+dir)
	clustertest.Must(t, err)
	for line := range bytes.Lines(printed) {
		var r Result
		clustertest.Must(t, json.Unmarshal(line, &r))
		results = append(results, r)
	}
	return results, dir
}

// wantInFile checks that a file of a report has all the words.
func wantInFile(t *testing.T, dir, name string, words ...string) {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(dir, name))
	clustertest.Must(t, err)
	for _, word := range words {
		if !strings.Contains(string(content), word) {
			t.Errorf("no %q in %s:\n%s", word, name, content)
		}
	}
}

func TestBadFlagsAreNamedBeforeAnyRun(t *testing.T) {
	for commandLine, want := range map[string]string{
		"--policy lru,mru":                      `unknown policy "mru"`,
		"--nodes 8,0":                           "--nodes must be from 1",
		"--nodes 2,x":                           "--nodes",
		"--locality NaN":                        "--locality must be from 0",
		"--frames 2":                            "--frames must be from 16",
		"--disk tape":                           `unknown --disk "tape"`,
		"--seed 1" + strings.Repeat(",1", 3000): "more than 10000 runs",
		"--trace " + t.TempDir() + "/missing":   "no such file",
		"--trace=":                              "--trace is empty",
		"--addr=":                               "--addr is empty",
		"--route range":                         "--route needs --trace",
		"--trace some.csv --pages 100":          "--pages has no effect with --trace",
		"clients --protocol 2pl":                `unknown --protocol "2pl"`,
		"reconnect --scheme=":                   "a list is empty",
		"blobs --size 0":                        "--size must be from 1",
		"blobs --rounds 0":                      "--rounds must be at least 1",
		"load --nodes 0":                        "--nodes must be from 1",
	} {
		if _, err := execute(t, commandLine); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %s", commandLine, err, want)
		}
	}
}
