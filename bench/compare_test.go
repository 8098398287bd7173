package bench

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trial"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
)

// small makes a run short. A list cannot be overridden, only added to, so --frames is left open.
const small = " --nodes 4 --pages 256 --clients 8 --warmup 300 --txns 300 --disk memory"

func TestSweepRunsEveryCombinationAndReports(t *testing.T) {
	r, dir := measure[trial.Result](t, "--policy lru,1-dpl --coherency aries-sd,ro-aries --update-prob 0 --frames 64"+small)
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
	r, _ := measure[trial.Result](t, "--policy 1-dpl,adaptive --workload uneven --update-prob 0.1 --frames 64"+small)
	if r[0].RemoteHit != 0 || r[1].DiskReads > r[0].DiskReads/2 {
		t.Fatalf("1-dpl read %d pages and adaptive %d, with remote hits of %.2f and %.2f", r[0].DiskReads, r[1].DiskReads, r[0].RemoteHit, r[1].RemoteHit)
	}
}

// lruMisses replays pages through a plain stack.
func lruMisses(pages []string, frames int) (misses int) {
	var stack []string
	for _, page := range pages {
		depth := slices.Index(stack, page)
		if depth < 0 || depth >= frames {
			misses++
		}
		if depth >= 0 {
			stack = slices.Delete(stack, depth, depth+1)
		}
		stack = slices.Insert(stack, 0, page)
	}
	return misses
}

func TestReplayThroughOneNodeIsExactlyLRU(t *testing.T) {
	path := filepath.Join(t.TempDir(), "saved.csv")
	_, err := execute(t, "--save-trace "+path+small)
	clustertest.Must(t, err)
	if _, err := execute(t, "--save-trace "+path+small); err == nil {
		t.Error("a second save overwrote the first")
	}
	saved, err := os.ReadFile(path)
	clustertest.Must(t, err)
	var pages []string
	for _, line := range strings.Fields(string(saved))[1:] {
		pages = append(pages, strings.Split(line, ",")[2])
	}
	hit := float64(len(pages)-lruMisses(pages, 64)) / float64(len(pages))

	// On a file, each of the 300 commits would wait for the disk in turn.
	results, _ := measure[trial.Result](t, "--policy lru --nodes 1 --frames 64 --disk memory --trace "+path)
	if r := results[0]; r.Txns != 300 || r.Accesses != uint64(len(pages)) || r.LocalHit != hit || *r.OptimalHit <= hit {
		t.Fatalf("got %+v, want %d accesses and a hit ratio of %v", r, len(pages), hit)
	}
}

func TestDefaultIsATableFromARealFile(t *testing.T) {
	printed, err := execute(t, "--policy lru --nodes 1 --frames 16 --pages 40 --clients 4 --warmup 0 --txns 8")
	clustertest.Must(t, err)
	if !regexp.MustCompile(`\npolicy +txn/s .*\nlru +\d+ `).Match(printed) {
		t.Errorf("printed:\n%s", printed)
	}
}

func TestRunningClusterIsDrivenAndLeftClean(t *testing.T) {
	addr := clustertest.Start(t, clustertest.Options{Nodes: 2}).Addrs()[0]
	r, _ := measure[trial.Result](t, "--pages 40 --clients 8 --warmup 0 --txns 200 --timeout 1m --addr "+addr)
	if len(r) != 1 || r[0].Nodes != 2 || r[0].Txns != 200 || r[0].RemoteHit == 0 {
		t.Fatalf("got %+v", r)
	}
	db, err := client.Dial(t.Context(), client.Options{Addrs: []string{addr}})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var tables []string
	if err := db.View(t.Context(), func(tx *client.Tx) (err error) { tables, err = tx.Tables(); return err }); err != nil || len(tables) > 0 {
		t.Fatalf("tables %q are left, %v", tables, err)
	}
}
