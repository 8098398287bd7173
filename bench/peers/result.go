package main

import (
	"cmp"
	"slices"
	"time"

	"github.com/tarn-db/tarn/bench/peers/internal/load"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

// result is one system on one workload. Rates and latencies are medians of the rounds.
type result struct {
	System   string  `json:"system"`
	Workload string  `json:"workload"`
	TPS      float64 `json:"tps"`
	MinTPS   float64 `json:"min_tps"`
	MaxTPS   float64 `json:"max_tps"`
	P50      float64 `json:"p50_ms"`
	P99      float64 `json:"p99_ms"`

	// Ratio is the rate of the form of Tarn named by Rival over this system's.
	// Against a raw baseline it is that of the median latencies.
	Rival  string  `json:"rival,omitempty"`
	Ratio  float64 `json:"ratio,omitempty"`
	Target float64 `json:"target,omitempty"`
	Met    *bool   `json:"met,omitempty"`

	Cost *cost `json:"per_txn,omitempty"`
}

// cost is what Tarn spends on a transaction. The leader's share is part of the nodes'.
type cost struct {
	OwnCPU         float64 `json:"own_cpu_us"` // of this process: the clients, and any embedded nodes
	NodeCPU        float64 `json:"node_cpu_us"`
	LeaderCPU      float64 `json:"leader_cpu_us"`
	Messages       float64 `json:"messages"`
	LeaderMessages float64 `json:"leader_messages"`
	RaftEntries    float64 `json:"raft_entries"`
	LogFlushes     float64 `json:"log_flushes"`
	RemoteHits     float64 `json:"remote_hits"`
	Misses         float64 `json:"misses"`
	Aborts         float64 `json:"aborts"`
}

// rivals says with which form of Tarn each system is compared. The first that ran counts.
var rivals = map[string][]string{
	system.Postgres: {system.Tarn}, system.PostgresPipelined: {system.Tarn}, system.PostgresFunction: {system.Tarn},
	system.Etcd: {system.Tarn}, system.Bbolt: {system.Embedded}, system.Pebble: {system.Embedded},
	system.Tarn:      {system.Tarn + tenfoldSuffix},
	system.Embedded:  {system.Embedded + tenfoldSuffix, system.Embedded3},
	system.Embedded3: {system.Embedded3 + tenfoldSuffix},
	rawTCP:           {system.Trio}, rawDisk: {system.Trio},
}

// targets are the ratios that Tarn aims at, by workload and system.
var targets = map[[2]string]float64{
	{"update", system.Postgres}: 3, {"read", system.Postgres}: 3,
	{"update", system.Etcd}: 20,
	{"read", system.Bbolt}:  2, {"update", system.Pebble}: 1.5,
	{"read-local", system.Embedded}: 0.9, {"update-local", system.Embedded}: 0.7,
	{"peer-read", rawTCP}: 6, {"lone-commit", rawDisk}: 1.5,
	{"read-10x", system.Tarn}: 0.7, {"update-10x", system.Tarn}: 0.7,
}

func summarize(w workload, entrants []*entrant) []result {
	results := make([]result, len(entrants))
	for i, e := range entrants {
		rates := sorted(e.runs, func(r load.Run) float64 { return r.PerSecond })
		results[i] = result{
			System: e.name, Workload: w.name, TPS: median(rates), MinTPS: rates[0], MaxTPS: rates[len(rates)-1],
			P50:  median(sorted(e.runs, func(r load.Run) float64 { return milliseconds(r.P50) })),
			P99:  median(sorted(e.runs, func(r load.Run) float64 { return milliseconds(r.P99) })),
			Cost: e.cost(),
		}
	}
	for i := range results {
		r := &results[i]
		for _, name := range rivals[r.System] {
			if rival := slices.IndexFunc(results, func(other result) bool { return other.System == name }); rival >= 0 {
				r.judge(results[rival], r.System == w.rawName)
				break
			}
		}
	}
	return results
}

func (r *result) judge(rival result, byLatency bool) {
	if r.TPS == 0 || rival.TPS == 0 {
		return
	}
	r.Rival, r.Ratio, r.Target = rival.System, rival.TPS/r.TPS, targets[[2]string{r.Workload, r.System}]
	met := r.Ratio >= r.Target
	if byLatency {
		r.Ratio = rival.P50 / r.P50
		met = r.Ratio <= r.Target
	}
	if r.Target != 0 {
		r.Met = &met
	}
}

func (e *entrant) cost() *cost {
	if _, ok := e.system.(system.Metered); !ok {
		return nil
	}
	ops, cpu := 0, time.Duration(0)
	for _, run := range e.runs {
		ops, cpu = ops+run.Ops, cpu+run.CPU
	}
	txns := float64(cmp.Or(ops, 1))
	each := func(c system.Count) float64 { return e.work[c] / txns }
	return &cost{
		OwnCPU: 1e6 * cpu.Seconds() / txns, NodeCPU: 1e6 * each(system.NodeCPU), LeaderCPU: 1e6 * each(system.LeaderCPU),
		Messages: each(system.Messages), LeaderMessages: each(system.LeaderMessages),
		RaftEntries: each(system.RaftEntries), LogFlushes: each(system.LogFlushes),
		RemoteHits: each(system.RemoteHits), Misses: each(system.Misses), Aborts: each(system.Aborts),
	}
}

func milliseconds(d time.Duration) float64 { return 1000 * d.Seconds() }

func sorted(runs []load.Run, figure func(load.Run) float64) (figures []float64) {
	for _, run := range runs {
		figures = append(figures, figure(run))
	}
	slices.Sort(figures)
	return figures
}

func median(sorted []float64) float64 { return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2 }
