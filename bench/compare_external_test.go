//go:build external

package bench

import (
	"io"
	"math"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trace"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// publicTraces is a folder beside the checkout. The traces are others' data.
const publicTraces = "../../shared/traces"

func TestExternalPublicTracesAreReadWhole(t *testing.T) {
	for name, want := range map[string][2]uint64{
		"arc/oltp.gz":                         {914_145, 186_880},
		"lirs/cs.trace.gz":                    {6_781, 1_409},
		"lirs/gli.trace.gz":                   {6_015, 2_529},
		"lirs/loop.trace.gz":                  {505_500, 1_011},
		"lirs/multi2.trace.gz":                {26_311, 5_684},
		"lirs/sprite.trace.gz":                {133_996, 7_075},
		"block/cloudPhysicsIO.txt":            {113_872, 48_974},
		"block/cloudPhysicsIO.csv":            {1_141_869, 269_210},
		"block/msr-cambridge1-sample.csv":     {2_473, 1_917},
		"block/wdev_1.csv":                    {1_354, 369},
		"block/systor17-traces-sample.csv.gz": {10_466, 9_831},
		"block/blk_data.txt.txt":              {840, 85},
		"block/fio-v3.iolog":                  {4_096, 660},
	} {
		file, err := trace.Open(filepath.Join(publicTraces, name), "")
		if err != nil {
			t.Fatal(err)
		}
		plan, err := trace.Survey(t.Context(), file, io.Discard)
		if err != nil {
			t.Fatal(err)
		}
		if got := [2]uint64{plan.Accesses, plan.Distinct}; got != want {
			t.Errorf("%s: accesses and distinct pages are %v, want %v", name, got, want)
		}
	}
}

func replayPublic(t *testing.T, name, policy string) trial.Result {
	results, _ := measure[trial.Result](t, "--nodes 1 --frames 1000 --disk memory --policy "+policy+" --trace "+filepath.Join(publicTraces, name))
	return results[0]
}

func TestExternalLRUGivesTheKnownHits(t *testing.T) {
	for name, want := range map[string]float64{"cs": 124, "gli": 674, "multi2": 12_577, "sprite": 121_452} {
		if r := replayPublic(t, "lirs/"+name+".trace.gz", "lru"); math.Round(r.LocalHit*float64(r.Accesses)) != want {
			t.Errorf("%s: %v hits, want %v", name, r.LocalHit*float64(r.Accesses), want)
		}
	}
}

// The figures are from table IV of Megiddo and Modha's paper on ARC.
func TestExternalAdaptiveBeatsARC(t *testing.T) {
	if r := replayPublic(t, "arc/oltp.gz", "adaptive"); r.LocalHit < 0.3893 || math.Abs(*r.OptimalHit-0.5361) > 0.0001 {
		t.Fatalf("hit ratio %.4f against ARC's 0.3893, and optimum %.4f against 0.5361", r.LocalHit, *r.OptimalHit)
	}
}

func TestExternalReportShowsInChromium(t *testing.T) {
	_, dir := measure[trial.Result](t, "--policy lru --frames 32,64"+small)
	dom, err := exec.CommandContext(t.Context(), "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking",
		"--user-data-dir="+t.TempDir(), "--dump-dom", "file://"+filepath.Join(dir, report.PageFile)).Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"Throughput", "Local hits", "Remote hits", "Dirty victims", "Disk I/O", "Median latency"} {
		if !strings.Contains(string(dom), `role="img" aria-label="`+want+`"`) {
			t.Errorf("no chart of %s", want)
		}
	}
}
