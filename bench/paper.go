package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/paper"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/sweep"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// PaperOptions describe a repetition of the paper's experiments.
type PaperOptions struct {
	Quick    bool // fewer settings and shorter runs
	Adaptive bool // chart that policy beside the paper's five
	Seed     int
}

// Paper repeats the experiments of Cho's paper on real nodes with its slow
// disks, and says which of its eight findings hold.
func Paper(ctx context.Context, o PaperOptions, out Output) (err error) {
	if err := out.prepare(); err != nil {
		return err
	}
	study := paper.Study{Quick: o.Quick, Policies: trial.PaperPolicies, Seed: o.Seed}
	if o.Adaptive {
		study.Policies = append(slices.Clone(study.Policies), "adaptive")
	}
	lab := trial.Lab{Terminal: out.Progress}
	defer func() { err = errors.Join(err, lab.Close()) }()
	err = study.Execute(ctx, out.announcing(func(ctx context.Context, s trial.Settings) (trial.Result, error) {
		lab.Label = fmt.Sprintf("run %d of %d, ", len(study.Results)+1, study.Runs())
		return lab.Run(ctx, s)
	}))

	page := &report.Report{
		Title: "Tarn: the paper's experiments",
		Summary: `Haengrae Cho's "Performance Evaluation of Disk Replacement Algorithms in a Shared Cluster", ` +
			"repeated on real nodes with the paper's 16 slow disks and without lock caching.",
		Settings: sweep.Settings(study.Results), Data: sweep.Data(study.Results), Sections: study.Sections(),
	}
	if err == nil {
		findings := study.Findings()
		page.Sections = slices.Insert(page.Sections, 0, report.Section{Title: "Findings", Text: paper.Rules, Table: paper.Table(findings)})
		err = out.printFindings(findings)
	}
	if out.Dir != "" && len(study.Results) > 0 {
		err = errors.Join(err, page.Write(out.Dir))
	}
	return err
}

// printFindings keeps out of the way of JSON, in which every line is a run.
func (out Output) printFindings(findings []paper.Finding) error {
	w := out.Results
	if out.JSON {
		if w = out.Progress; w == nil {
			return nil
		}
	}
	text := ""
	for _, f := range findings {
		text += fmt.Sprintf("%d. %s\n   Holds: %s. %s\n\n", f.Number, f.Claim, f.Verdict(), f.Measured)
	}
	_, err := fmt.Fprintln(w, text+paper.Rules)
	return err
}
