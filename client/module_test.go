package client_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
)

// The program in the manual builds in a module of its own, runs, and links nothing of a node.
func TestProgramInTheManual(t *testing.T) {
	t.Parallel()
	root, err := filepath.Abs("..")
	must(t, err)
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		must(t, err)
		return string(text)
	}
	program := regexp.MustCompile("(?s)```go\n(package main\n.*?)```").FindStringSubmatch(read("docs/api.md"))[1]
	addr := clustertest.Start(t, clustertest.Options{Nodes: 1}).Addrs()[0]

	// With Tarn's own requirements listed, the build needs no network.
	const tarn = "github.com/tarn-db/tarn"
	goMod := strings.Replace(read("go.mod"), tarn, "example.com/hello", 1) + fmt.Sprintf("require %s v0.0.0\nreplace %[1]s => %q\n", tarn, root)
	dir := t.TempDir()
	for name, text := range map[string]string{"go.mod": goMod, "go.sum": read("go.sum"), "main.go": strings.Replace(program, "127.0.0.1:7400", addr, 1)} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	goTool := func(args ...string) string {
		cmd := exec.CommandContext(t.Context(), "go", args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("go %s: %v\n%s", args[0], err, out)
		}
		return string(out)
	}
	if out := goTool("run", "."); out != "Ada Lovelace <nil>\n" {
		t.Errorf("it printed %q", out)
	}
	unwanted := regexp.MustCompile(`hashicorp|bbolt|prometheus|tarn/(node|glm|coherency|buffer|internal/(table|txn|volume))`)
	if linked := unwanted.FindAllString(goTool("list", "-deps", "."), -1); linked != nil {
		t.Errorf("it links %v", linked)
	}
}
