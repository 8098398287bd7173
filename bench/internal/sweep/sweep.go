// Package sweep runs every combination of lists of settings, and presents the results.
package sweep

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// maxRuns bounds a sweep, which a few long lists would make endless.
const maxRuns = 10_000

// Axis is a setting, and the values that it takes.
type Axis struct {
	Name    string // its flag
	numeric bool
	labels  []string
	set     func(s *trial.Settings, i int)
}

// Over makes an axis of a field of the settings. With no values, the field keeps its own.
func Over[T string | int | float64](name string, values []T, field func(*trial.Settings) *T) Axis {
	var zero T
	a := Axis{Name: name, numeric: fmt.Sprint(zero) != "", set: func(s *trial.Settings, i int) { *field(s) = values[i] }}
	for _, v := range values {
		a.labels = append(a.labels, fmt.Sprint(v))
	}
	return a
}

// Run is one combination, and in time its result.
type Run struct {
	trial.Result
	labels []string // one for each axis of the sweep
}

// Sweep is a list of runs. The policy changes fastest, so that the runs which
// are compared with each other are close in time.
type Sweep struct {
	Runs []Run
	axes []Axis // those with several values, other than the policy
}

// New lists the runs, and checks the settings of each.
func New(base trial.Settings, policies []string, axes ...Axis) (*Sweep, error) {
	s := &Sweep{Runs: []Run{{Result: trial.Result{Settings: base}}}}
	policy := Over("policy", policies, func(s *trial.Settings) *string { return &s.Policy })
	for _, a := range append(slices.Clone(axes), policy) {
		if len(a.labels) == 0 {
			continue
		}
		if len(s.Runs)*len(a.labels) > maxRuns {
			return nil, fmt.Errorf("the lists make more than %d runs: shorten them", maxRuns)
		}
		swept := len(a.labels) > 1 && a.Name != policy.Name
		if swept {
			s.axes = append(s.axes, a)
		}
		var runs []Run
		for _, run := range s.Runs {
			for i, label := range a.labels {
				run := run
				if a.set(&run.Settings, i); swept {
					run.labels = append(slices.Clone(run.labels), label)
				}
				runs = append(runs, run)
			}
		}
		s.Runs = runs
	}
	for _, run := range s.Runs {
		if err := run.Check(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Runner makes one run.
type Runner func(context.Context, trial.Settings) (trial.Result, error)

// Execute makes the runs in order. After a failure, Runs holds those that finished.
func (s *Sweep) Execute(ctx context.Context, run Runner) error {
	for i := range s.Runs {
		r, err := run(ctx, s.Runs[i].Settings)
		if err != nil {
			what := fmt.Sprintf("run %d of %d", i+1, len(s.Runs))
			s.Runs = s.Runs[:i]
			return fmt.Errorf("%s: %w", what, err)
		}
		s.Runs[i].Result = r
	}
	return nil
}

// WithJSON returns a runner that also prints each result as a line of JSON.
func (run Runner) WithJSON(w io.Writer) Runner {
	return func(ctx context.Context, s trial.Settings) (trial.Result, error) {
		r, err := run(ctx, s)
		if err != nil {
			return r, err
		}
		return r, json.NewEncoder(w).Encode(r)
	}
}

// describe names a run's value on each axis but one.
func (s *Sweep) describe(run Run, except int) string {
	var parts []string
	for i, a := range s.axes {
		if i != except {
			parts = append(parts, a.Name+" "+run.labels[i])
		}
	}
	return strings.Join(parts, ", ")
}

// Table lists the runs, rounded for reading. A trace's optimum follows its policies.
func (s *Sweep) Table() report.Table {
	t := report.Table{Header: []string{"policy"}}
	for _, a := range s.axes {
		t.Header = append(t.Header, a.Name)
	}
	for _, m := range measures {
		t.Header = append(t.Header, m.column)
	}
	for i, run := range s.Runs {
		row := append([]string{run.Policy}, run.labels...)
		optimum := append([]string{optimumName}, run.labels...)
		for _, m := range measures {
			row, optimum = append(row, fmt.Sprintf(m.format, m.of(run.Result))), append(optimum, "")
			if m.hasOptimum && run.OptimalHit != nil {
				optimum[len(optimum)-1] = fmt.Sprintf(m.format, 100**run.OptimalHit)
			}
		}
		t.Add(row...)
		if run.OptimalHit != nil && (i+1 == len(s.Runs) || !slices.Equal(s.Runs[i+1].labels, run.labels)) {
			t.Add(optimum...)
		}
	}
	return t
}

// Sections charts each measure against the longest numeric list, with a
// section for each combination of the other lists.
func (s *Sweep) Sections(title string) (sections []report.Section) {
	x, xName := -1, ""
	for i, a := range s.axes {
		if a.numeric && (x < 0 || len(a.labels) > len(s.axes[x].labels)) {
			x, xName = i, a.Name
		}
	}
	for _, run := range s.Runs {
		heading, setting := strings.TrimSuffix(title+": "+s.describe(run, x), ": "), ""
		if x >= 0 {
			setting = run.labels[x]
		}
		i := slices.IndexFunc(sections, func(s report.Section) bool { return s.Title == heading })
		if i < 0 {
			i, sections = len(sections), append(sections, report.Section{Title: heading, Charts: NewCharts(xName)})
		}
		Plot(sections[i].Charts, setting, run.Result)
	}
	return sections
}
