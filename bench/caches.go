package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tarn-db/tarn/bench/internal/caching"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/progress"
)

// CacheSetup is the cluster and the link of a bench of row caches.
type CacheSetup struct {
	Nodes   int
	RowSize int
	Delay   time.Duration // of the link, one way
	Mbits   float64       // of the link, which all clients share; 0 for no limit
	Seed    uint64
}

func (s CacheSetup) facts(more ...report.Fact) []report.Fact {
	bandwidth := "no limit"
	if s.Mbits > 0 {
		bandwidth = fmt.Sprint(s.Mbits, " Mbit/s")
	}
	return append(more, fact("Nodes", s.Nodes), fact("Bytes a row", s.RowSize),
		fact("Link delay", s.Delay), fact("Link bandwidth", bandwidth), fact("Seed", s.Seed))
}

func fact(name string, value any) report.Fact {
	return report.Fact{Name: name, Value: fmt.Sprint(value)}
}

// ClientOptions describe a run of Clients. Every combination of the lists is run.
type ClientOptions struct {
	CacheSetup
	Protocols, Workloads []string
	Clients              []int
	UpdateProb           []float64
	Txns                 int
	Interval             time.Duration // between invalidation reports
}

// Clients compares the protocols for transactions over a row cache, each on a
// temporary cluster in this process.
func Clients(ctx context.Context, o ClientOptions, out Output) error {
	var runs []*caching.Run
	for _, workload := range o.Workloads {
		for _, updateProb := range o.UpdateProb {
			for _, clients := range o.Clients {
				for _, protocol := range o.Protocols {
					r := &caching.Run{
						Setup: caching.Setup(o.CacheSetup), Protocol: protocol, Workload: workload,
						Clients: clients, UpdateProb: updateProb, Txns: o.Txns, Interval: o.Interval,
					}
					if err := r.Check(); err != nil {
						return err
					}
					runs = append(runs, r)
				}
			}
		}
	}
	if err := out.prepareFor(len(runs)); err != nil {
		return err
	}
	for _, r := range runs {
		bar := progress.New(out.Progress, r.Workload+" "+r.Protocol, int64(r.Txns))
		err := r.Measure(ctx, bar)
		if bar.Close(); err == nil && out.JSON {
			err = json.NewEncoder(out.Results).Encode(r)
		}
		if err != nil {
			return fmt.Errorf("%s, %s: %w", r.Protocol, r.Workload, err)
		}
	}
	page := o.report(runs)
	return out.finish(page.Sections[0].Table, page)
}

func (out Output) prepareFor(runs int) error {
	if runs == 0 {
		return errors.New("a list is empty, so there is nothing to run")
	}
	return out.prepare()
}

func (o ClientOptions) report(runs []*caching.Run) *report.Report {
	table := report.Table{Header: []string{"protocol", "workload", "clients", "updates", "tps", "aborts/txn", "messages/txn", "hits"}}
	data := report.Table{Header: []string{"protocol", "workload", "clients", "update_prob", "txns", "aborts", "tps", "messages", "cache_hit"}}
	var sections []report.Section
	for _, r := range runs {
		aborts, messages := float64(r.Aborts)/float64(r.Txns), float64(r.Messages)/float64(r.Txns)
		table.Add(cells("%s|%s|%d|%g|%.0f|%.3f|%.1f|%.1f%%", r.Protocol, r.Workload, r.Clients, r.UpdateProb, r.TPS, aborts, messages, 100*r.CacheHit)...)
		data.Add(cells("%s|%s|%d|%g|%d|%d|%g|%d|%g", r.Protocol, r.Workload, r.Clients, r.UpdateProb, r.Txns, r.Aborts, r.TPS, r.Messages, r.CacheHit)...)

		title, axis, setting := fmt.Sprintf("%s, updates %g", r.Workload, r.UpdateProb), "clients", fmt.Sprint(r.Clients)
		if len(o.UpdateProb) > len(o.Clients) {
			title, axis, setting = fmt.Sprintf("%s, %d clients", r.Workload, r.Clients), "update probability", fmt.Sprint(r.UpdateProb)
		}
		i := slices.IndexFunc(sections, func(s report.Section) bool { return s.Title == title })
		if i < 0 {
			i, sections = len(sections), append(sections, report.Section{Title: title, Charts: []report.Chart{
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
		Settings: o.facts(fact("Transactions", o.Txns), fact("Report interval", o.Interval)),
		Sections: append([]report.Section{{Title: "Results", Table: table}}, sections...),
		Data:     data,
	}
}

// cells formats a row whose columns are parted by bars.
func cells(format string, values ...any) []string {
	return strings.Split(fmt.Sprintf(format, values...), "|")
}

// ReconnectOptions describe a run of Reconnect.
type ReconnectOptions struct {
	CacheSetup
	Schemes                    []string
	Rows, CacheRows, GroupSize int
	Clients                    int   // for each scheme
	Updates                    []int // during one absence; each is run
	Absences                   int
}

// Reconnect compares the schemes by which a row cache revalidates after an
// absence, on a temporary cluster in this process.
func Reconnect(ctx context.Context, o ReconnectOptions, out Output) error {
	var runs []caching.Reconnection
	for _, updates := range o.Updates {
		r := caching.Reconnection{
			Setup: caching.Setup(o.CacheSetup), Schemes: o.Schemes, Rows: o.Rows, CacheRows: o.CacheRows,
			GroupSize: o.GroupSize, Clients: o.Clients, Updates: updates, Absences: o.Absences,
		}
		if err := r.Check(); err != nil {
			return err
		}
		runs = append(runs, r)
	}
	if err := out.prepareFor(len(runs) * len(o.Schemes)); err != nil {
		return err
	}
	var all []caching.Cost
	for _, r := range runs {
		bar := progress.New(out.Progress, "absences", int64(r.Absences))
		costs, err := r.Measure(ctx, bar)
		bar.Close()
		for i := 0; i < len(costs) && err == nil && out.JSON; i++ {
			err = json.NewEncoder(out.Results).Encode(costs[i])
		}
		if err != nil {
			return err
		}
		all = append(all, costs...)
	}
	page := o.report(all)
	return out.finish(page.Sections[0].Table, page)
}

func (o ReconnectOptions) report(costs []caching.Cost) *report.Report {
	table := report.Table{Header: []string{"scheme", "updates", "validation", "refetching", "bytes in all", "rows dropped", "of them valid"}}
	data := report.Table{Header: []string{"scheme", "updates", "validation_bytes", "refetch_bytes", "bytes", "dropped", "valid_dropped"}}
	bytes := report.Chart{Title: "Validation and refetching", XLabel: "updates missed", YLabel: "bytes"}
	valid := report.Chart{Title: "Valid rows dropped", XLabel: "updates missed", YLabel: "rows"}
	for _, c := range costs {
		values := []any{c.Scheme, c.Updates, c.ValidationBytes, c.RefetchBytes, c.Bytes, c.Dropped, c.ValidDropped}
		table.Add(cells("%s|%d|%.0f|%.0f|%.0f|%.1f|%.1f", values...)...)
		data.Add(cells("%s|%d|%g|%g|%g|%g|%g", values...)...)
		bytes.Add(c.Scheme, fmt.Sprint(c.Updates), c.Bytes)
		valid.Add(c.Scheme, fmt.Sprint(c.Updates), c.ValidDropped)
	}
	return &report.Report{
		Title:   "Revalidating a row cache",
		Summary: "Lim and Kang's workload on real clients and nodes: what one client spends on one absence.",
		Settings: o.facts(fact("Rows", o.Rows), fact("Rows in a cache", o.CacheRows), fact("Rows in a group", o.GroupSize),
			fact("Clients a scheme", o.Clients), fact("Absences", o.Absences)),
		Sections: []report.Section{{Title: "Results", Table: table, Charts: []report.Chart{bytes, valid}}},
		Data:     data,
	}
}
