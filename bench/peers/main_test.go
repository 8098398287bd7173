package main

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/bench/peers/internal/load"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

// TestMain lets the test binary stand in for the command when that starts nodes.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == system.NodeCommand {
		main()
		return
	}
	m.Run()
}

// runBriefly runs the command on little data, and wants these "workload system" pairs, each with some speed.
func runBriefly(t *testing.T, want []string, args ...string) []result {
	t.Helper()
	dir := t.TempDir()
	for _, d := range []string{dir, filepath.Dir(dir)} {
		if err := os.Chmod(d, 0o711); err != nil { // for PostgreSQL's user
			t.Fatal(err)
		}
	}
	t.Setenv("TMPDIR", dir)
	var out bytes.Buffer
	brief := strings.Fields("--json --rows 80000 --records 1000 --clients 8 --rounds 1 --warmup 0.3 --seconds 0.5")
	if err := run(t.Context(), append(brief, args...), &out, t.Output()); err != nil {
		t.Fatal(err)
	}
	var results []result
	var got []string
	for line := range bytes.Lines(out.Bytes()) {
		var r result
		if err := json.Unmarshal(line, &r); err != nil || r.TPS <= 0 || r.P50 <= 0 || r.P99 < r.P50 {
			t.Errorf("%s: %v", line, err)
		}
		results, got = append(results, r), append(got, r.Workload+" "+r.System)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("measured %q, want %q", got, want)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("%s was left behind", left[0].Name())
	}
	return results
}

func pairs(workloads, systems string) (all []string) {
	for w := range strings.SplitSeq(workloads, ",") {
		for s := range strings.SplitSeq(systems, ",") {
			all = append(all, w+" "+s)
		}
	}
	return all
}

func TestSystemsThatNeedNoServer(t *testing.T) {
	const workloads, systems = "update,ycsb-e", "tarn,tarn-embedded,bbolt,pebble"
	results := runBriefly(t, pairs(workloads, systems), "--workloads", workloads, "--systems", systems)
	if c := results[0].Cost; c.NodeCPU <= 0 || c.Messages <= 0 || c.LeaderMessages >= c.Messages || c.LogFlushes <= 0 {
		t.Errorf("an updating transaction on three nodes costs %+v", c)
	}
}

func TestPeerReadsComeFromAPeer(t *testing.T) {
	results := runBriefly(t, []string{"peer-read tarn-trio", "peer-read raw-tcp"}, "--workloads", "peer-read")
	if hits := results[0].Cost.RemoteHits; hits < 0.99 {
		t.Errorf("only %.2f of the reads were remote hits", hits)
	}
}

func TestRatiosAndVerdicts(t *testing.T) {
	entrantOf := func(name string, rates ...float64) *entrant {
		e := &entrant{name: name}
		for _, rate := range rates {
			e.runs = append(e.runs, load.Run{PerSecond: rate, P50: duration(1 / rate)})
		}
		return e
	}
	results := slices.Concat(
		summarize(workload{name: "update"}, []*entrant{entrantOf("tarn", 900, 100, 800), entrantOf("postgres", 200), entrantOf("etcd", 40, 60)}),
		summarize(workload{name: "lone-commit", rawName: rawDisk}, []*entrant{entrantOf("tarn-trio", 500), entrantOf(rawDisk, 1000)}))
	var out strings.Builder
	if err := printTables(&out, results); err != nil {
		t.Fatal(err)
	}
	printed := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{
		"update tarn 800 100 900", "tarn postgres 4.00 at least 3: met", "tarn etcd 16.00 at least 20: missed",
		"raw-disk 2.00 latency at most 1.5: missed",
	} {
		if !strings.Contains(printed, want) {
			t.Errorf("%q is not in\n%s", want, &out)
		}
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"--systems mysql": `unknown system "mysql"`, "--workloads updat": `unknown workload "updat"`, "update": "--workloads",
		"--rounds 0": "--rounds", "--seconds NaN": "--seconds", "--rows 5": "--rows", "--clients 0": "--clients",
		"--workloads scaling --systems etcd": "none of these workloads runs on etcd",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", args, err, want)
		}
	}
}
