package bench

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/caching"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/progress"
)

func reconnectCommand() *cobra.Command {
	var base caching.Reconnection
	var updates []int
	cmd := &cobra.Command{
		Use:   "reconnect",
		Short: "Compare the ways to revalidate a client's row cache after an absence",
		Example: `  tarn bench reconnect
  tarn bench reconnect --updates 35,350,3500 --out report`,
		Args: cobra.NoArgs,
	}
	out, f := addOutputFlags(cmd), cmd.Flags()
	f.StringSliceVar(&base.Schemes, "scheme", []string{"scc", "sgc", "2pcv", "1pcv", "bcv", "auto"}, "schemes to compare")
	f.IntVar(&base.Rows, "rows", 100_000, "rows in the table")
	f.IntVar(&base.CacheRows, "cache-rows", 5000, "rows that each client caches, drawn at random")
	f.IntVar(&base.GroupSize, "group-size", 100, "rows in a group, at most 256")
	f.IntVar(&base.Clients, "clients", 3, "clients for each scheme")
	f.IntSliceVar(&updates, "updates", []int{35}, "rows updated during an absence")
	f.IntVar(&base.Absences, "absences", 5, "absences to average over")
	addCacheSetupFlags(cmd, &base.Setup)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return runReconnect(cmd.Context(), base, updates, out) }
	return cmd
}

// runReconnect measures base once for each number of updates.
func runReconnect(ctx context.Context, base caching.Reconnection, updates []int, out *output) error {
	if len(base.Schemes) == 0 {
		return errEmptyList
	}
	var runs []caching.Reconnection
	for _, n := range updates {
		r := base
		r.Updates = n
		if err := r.Check(); err != nil {
			return err
		}
		runs = append(runs, r)
	}
	if err := out.prepare(); err != nil {
		return err
	}
	var all []caching.Cost
	for _, r := range runs {
		bar := progress.New(out.progress(), "absences", int64(r.Absences))
		costs, err := r.Measure(ctx, bar)
		bar.Close()
		if err != nil {
			return err
		}
		for _, c := range costs {
			if err := announce(out, c); err != nil {
				return err
			}
		}
		all = append(all, costs...)
	}
	return out.finish(reconnectReport(base, all))
}

func reconnectReport(base caching.Reconnection, costs []caching.Cost) *report.Report {
	table := report.Table{Header: []string{"scheme", "updates", "validation", "refetching", "bytes in all", "rows dropped", "of them valid"}}
	bytes := report.Chart{Title: "Validation and refetching", XLabel: "updates missed", YLabel: "bytes"}
	valid := report.Chart{Title: "Valid rows dropped", XLabel: "updates missed", YLabel: "rows"}
	for _, c := range costs {
		updates := fmt.Sprint(c.Updates)
		table.Add(c.Scheme, updates, fixed(c.ValidationBytes, 0), fixed(c.RefetchBytes, 0), fixed(c.Bytes, 0),
			fixed(c.Dropped, 1), fixed(c.ValidDropped, 1))
		bytes.Add(c.Scheme, updates, c.Bytes)
		valid.Add(c.Scheme, updates, c.ValidDropped)
	}
	return &report.Report{
		Title:   "Revalidating a row cache",
		Summary: "Lim and Kang's workload on real clients and nodes: what one client spends on one absence.",
		Settings: cacheFacts(base.Setup, fact("Rows", base.Rows), fact("Rows in a cache", base.CacheRows),
			fact("Rows in a group", base.GroupSize), fact("Clients a scheme", base.Clients), fact("Absences", base.Absences)),
		Sections: []report.Section{{Title: "Results", Table: table, Charts: []report.Chart{bytes, valid}}},
		Data:     report.DataOf(costs),
	}
}
