package bench

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trial"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
)

func compare(t *testing.T, o Options, dir string) (results []trial.Result) {
	t.Helper()
	var lines bytes.Buffer
	if err := Compare(t.Context(), o, Output{Results: &lines, JSON: true, Dir: dir}); err != nil {
		t.Fatal(err)
	}
	for line := range bytes.Lines(lines.Bytes()) {
		var r trial.Result
		if err := json.Unmarshal(line, &r); err != nil {
			t.Fatal(err)
		}
		results = append(results, r)
	}
	return results
}

func small(policies ...string) Options {
	return Options{
		Policies: policies, Nodes: []int{4}, Frames: []int{64}, Pages: []int{256},
		Clients: []int{8}, Warmup: []int{300}, Txns: []int{300}, Disk: trial.MemoryDisk,
	}
}

func TestSweepRunsEveryCombinationAndReports(t *testing.T) {
	o, dir := small("lru", "1-dpl"), t.TempDir()
	o.Coherencies, o.UpdateProb = []string{"aries-sd", "ro-aries"}, []float64{0}
	r := compare(t, o, dir)
	if len(r) != 4 || r[0].Txns != 300 || r[0].DiskWrites != 0 {
		t.Fatalf("got %+v", r)
	}
	if r[0].RemoteHit != 0 || r[3].RemoteHit < 0.05 || r[3].DiskReads >= r[1].DiskReads {
		t.Errorf("only RO-ARIES should serve clean pages from peers: %+v", r)
	}
	data, err := os.ReadFile(filepath.Join(dir, report.DataFile))
	if err != nil || bytes.Count(data, []byte("\n")) != 5 || !bytes.Contains(data, []byte("1-dpl,ro-aries,affinity,4,64,")) {
		t.Errorf("the CSV is %q, %v", data, err)
	}
}

func TestAdaptiveUsesIdleNodesMemory(t *testing.T) {
	o := small("1-dpl", "adaptive")
	o.Workloads, o.UpdateProb = []string{"uneven"}, []float64{0.1}
	r := compare(t, o, "")
	if r[0].RemoteHit != 0 || r[1].DiskReads > r[0].DiskReads/2 {
		t.Fatalf("1-dpl read %d pages and adaptive %d, with remote hits of %.2f and %.2f", r[0].DiskReads, r[1].DiskReads, r[0].RemoteHit, r[1].RemoteHit)
	}
}

func TestReplayThroughOneNodeIsExactlyLRU(t *testing.T) {
	o, path := small(), filepath.Join(t.TempDir(), "saved.csv")
	if err := SaveTrace(o, path); err != nil {
		t.Fatal(err)
	}
	if err := SaveTrace(o, path); err == nil {
		t.Error("a second save overwrote the first")
	}
	saved, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	const frames = 64
	var stack []string
	var accesses, misses uint64
	for _, line := range strings.Fields(string(saved))[1:] {
		page := strings.Split(line, ",")[2]
		if accesses++; !slices.Contains(stack[:min(frames, len(stack))], page) {
			misses++
		}
		stack = slices.Insert(slices.DeleteFunc(stack, func(p string) bool { return p == page }), 0, page)
	}
	r := compare(t, Options{Trace: path, Policies: []string{"lru"}, Nodes: []int{1}, Frames: []int{frames}}, "")[0]
	if hit := float64(accesses-misses) / float64(accesses); r.Txns != 300 || r.Accesses != accesses || r.LocalHit != hit || *r.OptimalHit <= hit {
		t.Fatalf("got %+v, want %d accesses and a hit ratio of %v", r, accesses, hit)
	}
}

func TestRunningClusterIsDrivenAndLeftClean(t *testing.T) {
	cluster := clustertest.Start(t, clustertest.Options{Nodes: 2})
	o := Options{Addrs: cluster.Addrs()[:1], Timeout: time.Minute, Pages: []int{40}, Clients: []int{8}, Warmup: []int{0}, Txns: []int{200}}
	if r := compare(t, o, ""); len(r) != 1 || r[0].Nodes != 2 || r[0].Txns != 200 || r[0].RemoteHit == 0 {
		t.Fatalf("got %+v", r)
	}
	db, err := client.Dial(t.Context(), client.Options{Addrs: o.Addrs})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var tables []string
	if err := db.View(t.Context(), func(tx *client.Tx) (err error) { tables, err = tx.Tables(); return err }); err != nil || len(tables) > 0 {
		t.Fatalf("tables %q are left, %v", tables, err)
	}
}

func TestBadOptionsAreNamedBeforeAnyRun(t *testing.T) {
	for want, o := range map[string]Options{
		`unknown policy "mru"`:      {Policies: []string{"lru", "mru"}},
		"--nodes must be from 1":    {Nodes: []int{8, 0}},
		"--locality must be from 0": {Locality: []float64{math.NaN()}},
		"--frames must be from 16":  {Frames: []int{2}},
		`unknown --disk "tape"`:     {Disk: "tape"},
		"more than 10000 runs":      {Seeds: make([]int, 3000)},
		"no such file":              {Trace: filepath.Join(t.TempDir(), "missing")},
	} {
		if err := Compare(t.Context(), o, Output{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
