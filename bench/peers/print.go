package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"

	"github.com/tarn-db/tarn/bench/internal/report"
)

func printJSON(w io.Writer, results []result) error {
	lines := json.NewEncoder(w)
	for _, r := range results {
		if err := lines.Encode(r); err != nil {
			return err
		}
	}
	return nil
}

func printTables(w io.Writer, results []result) error {
	speeds := report.Table{Header: []string{"workload", "system", "txn/s", "lowest", "highest", "p50 ms", "p99 ms"}}
	ratios := report.Table{Header: []string{"workload", "Tarn", "against", "ratio", "target"}}
	costs := report.Table{Header: []string{
		"a transaction of", "on", "own µs", "nodes' µs", "leader's µs", "messages", "leader's", "Raft entries", "log flushes", "remote hits", "misses", "aborts",
	}}
	for _, r := range results {
		speeds.Add(r.Workload, r.System, fixed(r.TPS, 0), fixed(r.MinTPS, 0), fixed(r.MaxTPS, 0), fixed(r.P50, 3), fixed(r.P99, 3))
		if r.Rival != "" {
			ratios.Add(r.Workload, r.Rival, r.System, fixed(r.Ratio, 2), r.verdict())
		}
		if c := r.Cost; c != nil {
			costs.Add(r.Workload, r.System, fixed(c.OwnCPU, 1), fixed(c.NodeCPU, 1), fixed(c.LeaderCPU, 1), fixed(c.Messages, 2), fixed(c.LeaderMessages, 2),
				fixed(c.RaftEntries, 3), fixed(c.LogFlushes, 3), fixed(c.RemoteHits, 3), fixed(c.Misses, 3), fixed(c.Aborts, 4))
		}
	}
	for _, fact := range report.Machine() {
		fmt.Fprintf(w, "%s: %s\n", fact.Name, fact.Value)
	}
	for _, table := range []report.Table{speeds, costs, ratios} {
		if len(table.Rows) > 0 {
			fmt.Fprintln(w)
			if err := table.Print(w); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r result) verdict() string {
	bound := "at least"
	if r.System == rawTCP || r.System == rawDisk {
		bound = "latency at most"
	}
	switch {
	case r.Met == nil:
		return ""
	case *r.Met:
		return fmt.Sprintf("%s %g: met", bound, r.Target)
	}
	return fmt.Sprintf("%s %g: missed", bound, r.Target)
}

func fixed(x float64, decimals int) string { return strconv.FormatFloat(x, 'f', decimals, 64) }
