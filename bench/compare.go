package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/option"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/sweep"
	"github.com/tarn-db/tarn/bench/internal/trace"
	"github.com/tarn-db/tarn/bench/internal/trial"
	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/progress"
)

// run compares the policies. It fails if the data after a run differs from the
// updates that were acknowledged.
func (o *compareOptions) run(ctx context.Context, out *output) (err error) {
	runs, err := o.sweep()
	if err != nil {
		return err
	}
	switch {
	case o.saveTrace != "":
		return saveTrace(runs, o.saveTrace)
	case o.trace != "":
		return o.replay(ctx, runs, out)
	case len(o.addrs) > 0:
		remote := trial.Remote{Addrs: o.addrs, TLS: o.tls, Timeout: o.timeout, Terminal: out.progress()}
		defer func() { err = errors.Join(err, remote.Close()) }()
		return compare(ctx, runs, remote.Run, out, "The affinity-clustered workload on a table of a running cluster.")
	default:
		lab := trial.Lab{Terminal: out.progress()}
		defer func() { err = errors.Join(err, lab.Close()) }()
		return compare(ctx, runs, lab.Run, out, "The affinity-clustered workload on real nodes that share one volume.")
	}
}

// sweep lists the runs, and checks the settings of each.
func (o *compareOptions) sweep() (*sweep.Sweep, error) {
	type settings = trial.Settings
	base := trial.Default
	base.Disk, base.LockCaching = o.disk, o.lockCaching
	if o.trace != "" {
		base.Clients = 1 // for each node, which keeps the trace's order
	}
	policies := o.policies
	if len(policies) == 0 {
		policies = trial.PaperPolicies
	}
	if len(o.addrs) > 0 || o.saveTrace != "" {
		policies = policies[:1] // a running cluster has its own, and a trace has none
	}
	return sweep.New(base, policies,
		sweep.Over("nodes", o.nodes, func(s *settings) *int { return &s.Nodes }),
		sweep.Over("pages", o.pages, func(s *settings) *int { return &s.Pages }),
		sweep.Over("workload", o.workloads, func(s *settings) *string { return &s.Workload }),
		sweep.Over("coherency", o.coherencies, func(s *settings) *string { return &s.Coherency }),
		sweep.Over("frames", o.frames, func(s *settings) *int { return &s.Frames }),
		sweep.Over("locality", o.locality, func(s *settings) *float64 { return &s.Locality }),
		sweep.Over("hot-prob", o.hotProb, func(s *settings) *float64 { return &s.HotProb }),
		sweep.Over("update-prob", o.updateProb, func(s *settings) *float64 { return &s.UpdateProb }),
		sweep.Over("clients", o.clients, func(s *settings) *int { return &s.Clients }),
		sweep.Over("warmup", o.warmup, func(s *settings) *int { return &s.Warmup }),
		sweep.Over("txns", o.txns, func(s *settings) *int { return &s.Txns }),
		sweep.Over("seed", o.seeds, func(s *settings) *int { return &s.Seed }),
	)
}

func (o *compareOptions) replay(ctx context.Context, runs *sweep.Sweep, out *output) error {
	if err := option.OneOf("route", o.route, trial.AutoRoute, trial.VolumeRoute, trial.RangeRoute); err != nil {
		return err
	}
	if slices.ContainsFunc(o.warmup, func(n int) bool { return n != 0 }) {
		return errors.New("a trace is replayed from cold: leave out --warmup")
	}
	file, err := trace.Open(o.trace, o.traceFormat)
	if err != nil {
		return err
	}
	bar := progress.NewBytes(out.progress(), "reading the trace", file.Size)
	plan, err := trace.Survey(ctx, file, bar)
	bar.Close()
	if err != nil {
		return err
	}
	replay := trial.Replay{Plan: plan, Route: o.route, Terminal: out.progress()}
	summary := fmt.Sprintf("%q (%s format): %d accesses to %d distinct pages. The optimum is Belady's, for one pool of all the frames.",
		o.trace, plan.Format, plan.Accesses, plan.Distinct)
	return compare(ctx, runs, replay.Run, out, summary)
}

// compare makes the runs. If one fails, it still shows those before it.
func compare(ctx context.Context, runs *sweep.Sweep, run sweep.Runner, out *output, summary string) error {
	if err := out.prepare(); err != nil {
		return err
	}
	err := runs.Execute(ctx, out.announcing(run))
	results := runs.Results()
	if len(results) == 0 {
		return err
	}
	return errors.Join(err, out.finish(&report.Report{
		Title:    "Tarn: replacement policies compared",
		Summary:  summary,
		Settings: settingsOf(results),
		Sections: append([]report.Section{{Title: "Results", Table: runs.Table()}}, runs.Sections()...),
		Data:     report.DataOf(results),
	}))
}

func settingsOf(results []trial.Result) []report.Fact {
	settings := make([]trial.Settings, len(results))
	for i, r := range results {
		settings[i] = r.Settings
	}
	return report.SettingsOf(settings)
}

// saveTrace writes the workload of the only run to a new file, which --trace can replay.
func saveTrace(runs *sweep.Sweep, path string) error {
	if len(runs.Runs) > 1 {
		return errors.New("a trace holds one workload: give each flag one value")
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return fmt.Errorf("cannot save the trace; name a new file: %w", err)
	}
	s := runs.Runs[0].Settings
	err = trace.Save(file, func(yield func(workload.Txn) bool) {
		stream := s.Spec().Stream()
		for range s.Txns {
			if !yield(stream.Next()) {
				return
			}
		}
	})
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
