// Package layers has no code. Its tests keep imports running one way.
package layers

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/tarn-db/tarn/"

// rows lists the packages from the top down. Each may import its own row and those below.
var rows = []string{
	"cmd clustertest faulttest storetest sim layers deploy docs",
	"bench",
	"node host daemon local",
	"server nbd admin metrics statuspage callback",
	"backup check changes table record blob space",
	"member",
	"txn recovery",
	"coherency",
	"buffer glm",
	"client rpc tarnpb rowid security wal volume lock wire link mesh membership consensus datadir replacement",
	"device page sched codec errs stats size settings progress outfile await relay",
}

func rowOf(t *testing.T, path string) int {
	name, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(path, module), "internal/"), "/")
	row := slices.IndexFunc(rows, func(row string) bool { return slices.Contains(strings.Fields(row), name) })
	if row < 0 {
		t.Errorf("%s has no row: give it one here and in docs/architecture.md", path)
	}
	return row
}

func goList(t *testing.T, args ...string) []string {
	list := exec.Command("go", append([]string{"list"}, args...)...)
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

func TestImportsRunOneWay(t *testing.T) {
	for _, line := range goList(t, "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...") {
		paths := strings.Fields(line)
		for _, imported := range paths[1:] {
			if strings.HasPrefix(imported, module) && rowOf(t, imported) < rowOf(t, paths[0]) {
				t.Errorf("%s imports %s, which is above it", paths[0], imported)
			}
		}
	}
}

func TestClientLinksNothingOfTheNode(t *testing.T) {
	for _, path := range goList(t, "-deps", module+"client") {
		if strings.Contains(path, "hashicorp") || path == module+"internal/volume" || path == module+"internal/device" {
			t.Errorf("client depends on %s", path)
		}
	}
}
