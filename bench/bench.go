// Package bench measures Tarn on real nodes. It is what `tarn bench` runs;
// docs/bench.md explains the settings and the results.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/sweep"
	"github.com/tarn-db/tarn/bench/internal/trace"
	"github.com/tarn-db/tarn/bench/internal/trial"
	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/progress"
)

// Output says where a bench's results go.
type Output struct {
	Results  io.Writer
	Progress io.Writer // gets progress bars if it is a terminal; may be nil
	JSON     bool      // a line for each run, in place of a table
	Dir      string    // if set, gets an HTML report and the data as CSV
}

// Options describe a comparison of policies. Every combination of the values in
// the lists is run. An empty list, or string, stands for the default.
type Options struct {
	Policies, Coherencies, Workloads []string
	Nodes, Frames, Pages             []int
	Locality, HotProb, UpdateProb    []float64
	Clients, Warmup, Txns            []int
	Seeds                            []int

	Disk               string // real, paper or memory
	DisableLockCaching bool

	// Trace names a file to replay in place of the generated workload.
	Trace, TraceFormat string
	Route              string // auto, volume or range

	// Addrs names a running cluster to drive in place of a temporary one.
	Addrs   []string
	TLS     string
	Timeout time.Duration // for connecting
}

const defaultTimeout = 5 * time.Second

func (o Options) sweep() (*sweep.Sweep, error) {
	type settings = trial.Settings
	base, policies := trial.Default, o.Policies
	base.Disk, base.LockCaching = cmp.Or(o.Disk, base.Disk), !o.DisableLockCaching
	if len(policies) == 0 {
		policies = trial.PaperPolicies
	}
	if len(o.Addrs) > 0 {
		policies = policies[:1] // the cluster has its own
	}
	if o.Trace != "" {
		base.Clients = 1 // for each node, which keeps the trace's order
	}
	return sweep.New(base, policies,
		sweep.Over("nodes", o.Nodes, func(s *settings) *int { return &s.Nodes }),
		sweep.Over("pages", o.Pages, func(s *settings) *int { return &s.Pages }),
		sweep.Over("workload", o.Workloads, func(s *settings) *string { return &s.Workload }),
		sweep.Over("coherency", o.Coherencies, func(s *settings) *string { return &s.Coherency }),
		sweep.Over("frames", o.Frames, func(s *settings) *int { return &s.Frames }),
		sweep.Over("locality", o.Locality, func(s *settings) *float64 { return &s.Locality }),
		sweep.Over("hot-prob", o.HotProb, func(s *settings) *float64 { return &s.HotProb }),
		sweep.Over("update-prob", o.UpdateProb, func(s *settings) *float64 { return &s.UpdateProb }),
		sweep.Over("clients", o.Clients, func(s *settings) *int { return &s.Clients }),
		sweep.Over("warmup", o.Warmup, func(s *settings) *int { return &s.Warmup }),
		sweep.Over("txns", o.Txns, func(s *settings) *int { return &s.Txns }),
		sweep.Over("seed", o.Seeds, func(s *settings) *int { return &s.Seed }),
	)
}

// Compare runs each policy on a temporary cluster in this process, or drives a
// running one. It fails if the data afterwards differs from the updates that were acknowledged.
func Compare(ctx context.Context, o Options, out Output) (err error) {
	runs, err := o.sweep()
	if err != nil {
		return err
	}
	if o.Trace != "" {
		return o.replay(ctx, runs, out)
	}
	if len(o.Addrs) > 0 {
		remote := trial.Remote{Addrs: o.Addrs, TLS: o.TLS, Timeout: cmp.Or(o.Timeout, defaultTimeout), Terminal: out.Progress}
		defer func() { err = errors.Join(err, remote.Close()) }()
		return out.present(ctx, runs, remote.Run, "The affinity-clustered workload on a table of a running cluster.")
	}
	lab := trial.Lab{Terminal: out.Progress}
	defer func() { err = errors.Join(err, lab.Close()) }()
	return out.present(ctx, runs, lab.Run, "The affinity-clustered workload on real nodes that share one volume.")
}

func (o Options) replay(ctx context.Context, runs *sweep.Sweep, out Output) error {
	route := cmp.Or(o.Route, trial.AutoRoute)
	if err := trial.OneOf("route", route, trial.AutoRoute, trial.VolumeRoute, trial.RangeRoute); err != nil {
		return err
	}
	if slices.ContainsFunc(o.Warmup, func(n int) bool { return n != 0 }) {
		return errors.New("a trace is replayed from cold: leave out --warmup")
	}
	file, err := trace.Open(o.Trace, o.TraceFormat)
	if err != nil {
		return err
	}
	bar := progress.NewBytes(out.Progress, "reading the trace", file.Size)
	plan, err := trace.Survey(ctx, file, bar)
	if bar.Close(); err != nil {
		return err
	}
	summary := fmt.Sprintf("%q (%s format): %d accesses to %d distinct pages. The optimum is Belady's, for one pool of all the frames.",
		o.Trace, plan.Format, plan.Accesses, plan.Distinct)
	return out.present(ctx, runs, trial.Replay{Plan: plan, Route: route, Terminal: out.Progress}.Run, summary)
}

// present makes the runs. If one fails, it still shows those before it.
func (out Output) present(ctx context.Context, runs *sweep.Sweep, run sweep.Runner, summary string) error {
	if err := out.prepare(); err != nil {
		return err
	}
	err := runs.Execute(ctx, out.announcing(run))
	if len(runs.Runs) == 0 {
		return err
	}
	results, table := runs.Results(), runs.Table()
	return errors.Join(err, out.finish(table, &report.Report{
		Title: "Tarn: replacement policies compared", Summary: summary,
		Settings: sweep.Settings(results), Data: sweep.Data(results),
		Sections: append([]report.Section{{Title: "Results", Table: table}}, runs.Sections("Charts")...),
	}))
}

func (out Output) prepare() error {
	if out.Dir == "" {
		return nil
	}
	return report.Prepare(out.Dir)
}

func (out Output) announcing(run sweep.Runner) sweep.Runner {
	if out.JSON {
		return run.WithJSON(out.Results)
	}
	return run
}

func (out Output) finish(table report.Table, r *report.Report) (err error) {
	if !out.JSON {
		_, err = fmt.Fprintf(out.Results, "%s\n\n", r.Summary)
		err = errors.Join(err, table.Print(out.Results))
	}
	if out.Dir != "" {
		err = errors.Join(err, r.Write(out.Dir))
	}
	return err
}

// SaveTrace writes the generated workload to a new file, as a trace that
// Compare can replay, and runs nothing. Each list may have one value at most.
func SaveTrace(o Options, path string) error {
	o.Policies = trial.PaperPolicies[:1]
	runs, err := o.sweep()
	if err != nil {
		return err
	}
	if len(runs.Runs) > 1 {
		return errors.New("a trace holds one workload: give each flag one value")
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return fmt.Errorf("cannot save the trace; name a new file: %w", err)
	}
	s := runs.Runs[0].Settings
	stream := s.Spec().Stream()
	err = trace.Save(file, func(yield func(workload.Txn) bool) {
		for stream.Drawn() < s.Txns && yield(stream.Next()) {
		}
	})
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
