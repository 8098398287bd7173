package sweep

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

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
	hasOptimum     bool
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
		if charts[i].Add(r.Policy, setting, m.of(r)); m.hasOptimum && r.OptimalHit != nil {
			charts[i].AddReference(optimumName, setting, 100**r.OptimalHit)
		}
	}
}

// fields lists the fields of a struct under their JSON names.
func fields[T trial.Settings | trial.Result](of T) (facts []report.Fact) {
	value := reflect.ValueOf(of)
	for _, field := range reflect.VisibleFields(value.Type()) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if v := reflect.Indirect(value.FieldByIndex(field.Index)); name != "" && name != "-" && v.IsValid() {
			facts = append(facts, report.Fact{Name: name, Value: fmt.Sprint(v)})
		}
	}
	return facts
}

// Data lists results unrounded, in the terms of the JSON output.
func Data(results []trial.Result) (t report.Table) {
	for _, r := range results {
		var names, values []string
		for _, f := range fields(r) {
			names, values = append(names, f.Name), append(values, f.Value)
		}
		t.Header = names
		t.Add(values...)
	}
	return t
}

// Settings lists each setting with the values that it took.
func Settings(results []trial.Result) (facts []report.Fact) {
	const most = 12
	for i, setting := range fields(trial.Settings{}) {
		var values []string
		for _, r := range results {
			if v := fields(r.Settings)[i].Value; !slices.Contains(values, v) {
				values = append(values, v)
			}
		}
		if len(values) > most {
			values = append(values[:most], "and others")
		}
		facts = append(facts, report.Fact{Name: setting.Name, Value: strings.Join(values, ", ")})
	}
	return facts
}

// Results returns the results in order.
func (s *Sweep) Results() []trial.Result {
	results := make([]trial.Result, len(s.Runs))
	for i, run := range s.Runs {
		results[i] = run.Result
	}
	return results
}
