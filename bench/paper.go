package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/paper"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

type paperOptions struct {
	quick    bool
	adaptive bool
	seed     int
}

func paperCommand() *cobra.Command {
	var o paperOptions
	cmd := &cobra.Command{
		Use:   "paper",
		Short: "Repeat the replacement paper's experiments, and judge its findings",
		Long: `Repeat the experiments of Cho's paper on up to 40 real nodes, with its 16 slow
disks and without lock caching, and say which of its eight findings hold.
The whole study is 170 runs of several seconds each.`,
		Example: "  tarn bench paper --quick --out report",
		Args:    cobra.NoArgs,
	}
	out, f := addOutputFlags(cmd), cmd.Flags()
	f.BoolVar(&o.quick, "quick", false, "make only the 45 runs that the findings need, and shorter ones")
	f.BoolVar(&o.adaptive, "adaptive", false, "also run the adaptive policy")
	f.IntVar(&o.seed, "seed", 1, "seed of the workload")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), out) }
	return cmd
}

// run makes the study. If it fails, the report still charts the runs so far.
func (o *paperOptions) run(ctx context.Context, out *output) (err error) {
	if err := out.prepare(); err != nil {
		return err
	}
	study := paper.Study{Quick: o.quick, Policies: trial.PaperPolicies, Seed: o.seed}
	if o.adaptive {
		study.Policies = append(slices.Clone(study.Policies), "adaptive")
	}
	lab := trial.Lab{Terminal: out.progress()}
	defer func() { err = errors.Join(err, lab.Close()) }()
	err = study.Execute(ctx, out.announcing(func(ctx context.Context, s trial.Settings) (trial.Result, error) {
		lab.Label = fmt.Sprintf("run %d of %d, ", len(study.Results)+1, study.Runs())
		return lab.Run(ctx, s)
	}))
	if len(study.Results) == 0 {
		return err
	}

	page := &report.Report{
		Title: "Tarn: the paper's experiments",
		Summary: `Haengrae Cho's "Performance Evaluation of Disk Replacement Algorithms in a Shared Cluster", ` +
			"repeated on real nodes with the paper's 16 slow disks and without lock caching.",
		Settings: settingsOf(study.Results),
		Sections: study.Sections(),
		Data:     report.DataOf(study.Results),
	}
	if err == nil {
		findings := study.Findings()
		page.Sections = slices.Insert(page.Sections, 0, report.Section{Title: "Findings", Text: paper.Rules, Table: paper.Table(findings)})
		err = printFindings(out, findings)
	}
	return errors.Join(err, out.write(page))
}

func printFindings(out *output, findings []paper.Finding) error {
	w := out.results()
	if out.json {
		w = out.progress() // every line of the results is a run
	}
	var text strings.Builder
	for _, f := range findings {
		fmt.Fprintf(&text, "%d. %s\n   Holds: %s. %s\n\n", f.Number, f.Claim, f.Verdict(), f.Measured)
	}
	_, err := fmt.Fprintln(w, text.String()+paper.Rules)
	return err
}
