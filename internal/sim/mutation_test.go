//go:build external

package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Each mutation takes one safeguard out of a copy of the source, which the compiler then uses in the original's place.
var mutations = []struct{ name, file, old, new string }{
	{"no relocation", "internal/recovery/recover.go", "exiles.escape(v.Geometry, job.Slots, batches, orphaned)", ""},
	{"no fence read before an acknowledgement", "internal/wal/log.go", "return l.slot.CheckFence() // F1", "return nil"},
	{"no log force before a hand-over", "coherency/ownership.go", "case c.cfg.Log.End() < e.logged:", "case false:"},
	{
		"no term check on grants", "internal/link/link.go",
		"case e.Reign != l.reign || e.Session != l.session || e.Sequence <= l.received:",
		"case e.Reign < l.reign && isGrant(e):\nreturn Next\ncase e.Reign != l.reign || e.Session != l.session || e.Sequence <= l.received:",
	},
}

const mutantHelpers = "\nfunc isGrant(e *wire.Envelope) bool { _, ok := e.Message.(*wire.Grant); return ok }\n"

// TestExternalMutationsAreCaught shows that the simulator's checks can fail.
func TestExternalMutationsAreCaught(t *testing.T) {
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			original, err := filepath.Abs(filepath.Join("..", "..", m.file))
			if err != nil {
				t.Fatal(err)
			}
			source, err := os.ReadFile(original)
			if err != nil || strings.Count(string(source), m.old) != 1 {
				t.Fatalf("%s must hold %q once (%v)", m.file, m.old, err)
			}
			mutant := strings.Replace(string(source), m.old, m.new, 1)
			if strings.Contains(m.new, "isGrant") {
				mutant += mutantHelpers
			}
			dir := t.TempDir()
			overlay, _ := json.Marshal(map[string]map[string]string{"Replace": {original: filepath.Join(dir, "mutant.go")}})
			for name, data := range map[string][]byte{"mutant.go": []byte(mutant), "overlay.json": overlay} {
				if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
					t.Fatal(err)
				}
			}
			out, err := exec.Command("go", "test", "-overlay", filepath.Join(dir, "overlay.json"), ".",
				"-run", "^TestSeeds$", "-seeds", "5000", "-failures", "1").CombinedOutput()
			if err == nil || !strings.Contains(string(out), "replay: ") {
				t.Fatalf("the simulator did not object:\n%s", out)
			}
			t.Logf("%s", out)
		})
	}
}
