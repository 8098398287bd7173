package sweep

import (
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// optimumName stands beside the policies for Belady's optimum.
const optimumName = "optimum"

// measure is a column of the table, and a chart.
type measure struct {
	column, format string
	title, unit    string
	of             func(trial.Result) float64
	hasOptimum     bool // a trace's optimum is shown beside the policies
}

const (
	ofAccesses = "% of accesses"
	perTxn     = "for each transaction"
)

var measures = []measure{
	{"txn/s", "%.0f", "Throughput", "transactions a second", func(r trial.Result) float64 { return r.TPS }, false},
	{"p50 ms", "%.2f", "Median latency", "milliseconds", func(r trial.Result) float64 { return r.P50 }, false},
	{"p99 ms", "%.2f", "99th percentile latency", "milliseconds", func(r trial.Result) float64 { return r.P99 }, false},
	{"hit", "%.2f%%", "All hits", ofAccesses, func(r trial.Result) float64 { return 100 * r.Hit() }, true},
	{"local", "%.2f%%", "Local hits", ofAccesses, func(r trial.Result) float64 { return 100 * r.LocalHit }, false},
	{"remote", "%.2f%%", "Remote hits", ofAccesses, func(r trial.Result) float64 { return 100 * r.RemoteHit }, false},
	{"dirty victims", "%.1f%%", "Dirty victims", "% of evicted pages", func(r trial.Result) float64 { return 100 * r.DirtyVictims }, false},
	{"I/O/txn", "%.2f", "Disk I/O", "pages " + perTxn, trial.Result.DiskIO, false},
	{"msg/txn", "%.2f", "Messages", perTxn, func(r trial.Result) float64 { return r.PerTxn(r.Messages) }, false},
}

// NewCharts returns an empty chart for each measure.
func NewCharts(xLabel string) []report.Chart {
	charts := make([]report.Chart, len(measures))
	for i, m := range measures {
		charts[i] = report.Chart{Title: m.title, XLabel: xLabel, YLabel: m.unit}
	}
	return charts
}

// Plot adds a result to charts from NewCharts.
func Plot(charts []report.Chart, setting string, r trial.Result) {
	for i, m := range measures {
		charts[i].Add(r.Policy, setting, m.of(r))
		if m.hasOptimum && r.OptimalHit != nil {
			charts[i].AddReference(optimumName, setting, optimalPercent(r))
		}
	}
}

func optimalPercent(r trial.Result) float64 { return 100 * *r.OptimalHit }
