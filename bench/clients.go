package bench

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/caching"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/progress"
)

// clientsOptions make a run for every combination of their lists.
type clientsOptions struct {
	setup                caching.Setup
	protocols, workloads []string
	clients              []int
	updateProb           []float64
	txns                 int
	interval             time.Duration
}

func clientsCommand() *cobra.Command {
	var o clientsOptions
	cmd := &cobra.Command{
		Use:   "clients",
		Short: "Compare the protocols for transactions over a client's row cache",
		Long: `Compare the protocols for transactions over a client's row cache, on a temporary
cluster. Every combination of the lists is run, and its data checked afterwards.`,
		Example: `  tarn bench clients --workload hotcold
  tarn bench clients --clients 5,15,25 --delay 1ms --bandwidth 100 --out report`,
		Args: cobra.NoArgs,
	}
	out, f := addOutputFlags(cmd), cmd.Flags()
	f.StringSliceVar(&o.protocols, "protocol", []string{"dl", "c2pl", "aocc", "o2pl"}, "protocols to compare")
	f.StringSliceVar(&o.workloads, "workload", []string{"uniform"}, "uniform, highcon or hotcold")
	f.IntSliceVar(&o.clients, "clients", []int{15}, "clients, each with its own cache and one transaction at a time")
	f.Float64SliceVar(&o.updateProb, "update-prob", []float64{0.2}, "share of the rows read that are updated, as `floats`")
	f.IntVar(&o.txns, "txns", 3000, "transactions counted")
	f.DurationVar(&o.interval, "interval", 100*time.Millisecond, "time between invalidation reports")
	addCacheSetupFlags(cmd, &o.setup)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), out) }
	return cmd
}

func (o *clientsOptions) run(ctx context.Context, out *output) error {
	runs := o.combinations()
	if len(runs) == 0 {
		return errEmptyList
	}
	for _, r := range runs {
		if err := r.Check(); err != nil {
			return err
		}
	}
	if err := out.prepare(); err != nil {
		return err
	}
	for i := range runs {
		r := &runs[i]
		bar := progress.New(out.progress(), r.Workload+" "+r.Protocol, int64(r.Txns))
		err := r.Measure(ctx, bar)
		bar.Close()
		if err != nil {
			return fmt.Errorf("%s, %s: %w", r.Protocol, r.Workload, err)
		}
		if err := announce(out, r); err != nil {
			return err
		}
	}
	return out.finish(o.report(runs))
}

func (o *clientsOptions) combinations() (runs []caching.Run) {
	for _, workload := range o.workloads {
		for _, updateProb := range o.updateProb {
			for _, clients := range o.clients {
				for _, protocol := range o.protocols {
					runs = append(runs, caching.Run{
						Setup: o.setup, Protocol: protocol, Workload: workload,
						Clients: clients, UpdateProb: updateProb, Txns: o.txns, Interval: o.interval,
					})
				}
			}
		}
	}
	return runs
}

func (o *clientsOptions) report(runs []caching.Run) *report.Report {
	table := report.Table{Header: []string{"protocol", "workload", "clients", "updates", "tps", "aborts/txn", "messages/txn", "hits"}}
	var sections []report.Section
	for _, r := range runs {
		aborts, messages := float64(r.Aborts)/float64(r.Txns), float64(r.Messages)/float64(r.Txns)
		table.Add(r.Protocol, r.Workload, fmt.Sprint(r.Clients), fmt.Sprint(r.UpdateProb),
			fixed(r.TPS, 0), fixed(aborts, 3), fixed(messages, 1), percent(r.CacheHit, 1))

		title, axis, setting := o.placeInCharts(r)
		i := slices.IndexFunc(sections, func(s report.Section) bool { return s.Title == title })
		if i < 0 {
			i = len(sections)
			sections = append(sections, report.Section{Title: title, Charts: []report.Chart{
				{Title: "Throughput", XLabel: axis, YLabel: "transactions a second"},
				{Title: "Aborts", XLabel: axis, YLabel: "for each commit"},
				{Title: "Messages", XLabel: axis, YLabel: "for each commit"},
				{Title: "Cache hits", XLabel: axis, YLabel: "% of reads"},
			}})
		}
		for chart, value := range []float64{r.TPS, aborts, messages, 100 * r.CacheHit} {
			sections[i].Charts[chart].Add(r.Protocol, setting, value)
		}
	}
	return &report.Report{
		Title:    "Transactions over a row cache",
		Summary:  "Kwon's workloads on real clients and nodes: 1,000 rows, and about 20 of them in each transaction.",
		Settings: cacheFacts(o.setup, fact("Transactions", o.txns), fact("Report interval", o.interval)),
		Sections: append([]report.Section{{Title: "Results", Table: table}}, sections...),
		Data:     report.DataOf(runs),
	}
}

// placeInCharts puts the longer list of numbers on the x axis, and the other in the section's title.
func (o *clientsOptions) placeInCharts(r caching.Run) (title, axis, setting string) {
	if len(o.updateProb) > len(o.clients) {
		return fmt.Sprintf("%s, %d clients", r.Workload, r.Clients), "update probability", fmt.Sprint(r.UpdateProb)
	}
	return fmt.Sprintf("%s, updates %g", r.Workload, r.UpdateProb), "clients", fmt.Sprint(r.Clients)
}

// The rest is shared with `tarn bench reconnect`.

func addCacheSetupFlags(cmd *cobra.Command, s *caching.Setup) {
	f := cmd.Flags()
	f.SortFlags = false
	f.IntVar(&s.Nodes, "nodes", 1, "nodes, over which the clients are spread")
	f.IntVar(&s.RowSize, "row-size", 256, "bytes in a row")
	f.DurationVar(&s.Delay, "delay", 0, "one-way delay between clients and nodes")
	f.Float64Var(&s.Mbits, "bandwidth", 0, "Mbit/s that all clients share (default no limit)")
	f.Uint64Var(&s.Seed, "seed", 1, "seed of the workload")
}

// cacheFacts lists a bench's own settings, and then the setup.
func cacheFacts(s caching.Setup, own ...report.Fact) []report.Fact {
	bandwidth := "no limit"
	if s.Mbits > 0 {
		bandwidth = fmt.Sprint(s.Mbits, " Mbit/s")
	}
	return append(own, fact("Nodes", s.Nodes), fact("Bytes a row", s.RowSize),
		fact("Link delay", s.Delay), fact("Link bandwidth", bandwidth), fact("Seed", s.Seed))
}
