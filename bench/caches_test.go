package bench

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tarn-db/tarn/bench/internal/caching"
	"github.com/tarn-db/tarn/bench/internal/report"
)

// resultLines runs a bench with --json and --out, and decodes its lines.
func resultLines[T any](t *testing.T, run func(Output) error) (lines []T) {
	var printed bytes.Buffer
	out := Output{Results: &printed, JSON: true, Dir: t.TempDir()}
	if err := run(out); err != nil {
		t.Fatal(err)
	}
	if page, err := os.ReadFile(filepath.Join(out.Dir, report.PageFile)); !bytes.Contains(page, []byte("<svg")) {
		t.Errorf("the report has no chart (%v)", err)
	}
	for decoder := json.NewDecoder(&printed); decoder.More(); {
		var line T
		if err := decoder.Decode(&line); err != nil {
			t.Fatal(err)
		}
		lines = append(lines, line)
	}
	return lines
}

func TestDeferredLockingHalvesTheMessages(t *testing.T) {
	t.Parallel()
	o := ClientOptions{
		CacheSetup: CacheSetup{Nodes: 1, RowSize: 64}, Protocols: []string{"dl", "c2pl"}, Workloads: []string{"hotcold"},
		Clients: []int{2}, UpdateProb: []float64{0.2}, Txns: 60, Interval: time.Minute,
	}
	runs := resultLines[caching.Run](t, func(out Output) error { return Clients(t.Context(), o, out) })
	if len(runs) != 2 || 2*runs[0].Messages > runs[1].Messages || runs[0].CacheHit < 0.5 {
		t.Errorf("%+v", runs)
	}
}

func TestRevalidationInOnePhaseDropsNothingValid(t *testing.T) {
	t.Parallel()
	o := ReconnectOptions{
		CacheSetup: CacheSetup{Nodes: 1, RowSize: 256, Mbits: 1000}, Schemes: []string{"1pcv", "scc", "sgc"},
		Rows: 3000, CacheRows: 300, GroupSize: 100, Clients: 1, Updates: []int{5}, Absences: 1,
	}
	costs := resultLines[caching.Cost](t, func(out Output) error { return Reconnect(t.Context(), o, out) })
	if len(costs) != 3 || costs[0].ValidDropped != 0 || costs[2].ValidDropped == 0 || costs[0].Bytes >= min(costs[1].Bytes, costs[2].Bytes) {
		t.Errorf("%+v", costs)
	}
}
