// Package sweep runs every combination of lists of settings, and presents the results.
package sweep

import (
	"context"
	"fmt"
	"reflect"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/trial"
)

// maxRuns bounds a sweep, which a few long lists would make endless.
const maxRuns = 10_000

// Axis is a setting, and the values that it takes.
type Axis struct {
	name    string // its flag
	numeric bool
	labels  []string
	set     func(s *trial.Settings, i int)
}

// Over makes an axis of a field of the settings. With no values, the field keeps its own.
func Over[T string | int | float64](name string, values []T, field func(*trial.Settings) *T) Axis {
	a := Axis{
		name:    name,
		numeric: reflect.TypeFor[T]().Kind() != reflect.String,
		set:     func(s *trial.Settings, i int) { *field(s) = values[i] },
	}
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
		swept := len(a.labels) > 1 && a.name != policy.name
		if swept {
			s.axes = append(s.axes, a)
		}
		var runs []Run
		for _, run := range s.Runs {
			for i, label := range a.labels {
				variant := run
				a.set(&variant.Settings, i)
				if swept {
					variant.labels = append(slices.Clone(run.labels), label)
				}
				runs = append(runs, variant)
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
			err = fmt.Errorf("run %d of %d: %w", i+1, len(s.Runs), err)
			s.Runs = s.Runs[:i]
			return err
		}
		s.Runs[i].Result = r
	}
	return nil
}

// Results returns the results in order.
func (s *Sweep) Results() []trial.Result {
	results := make([]trial.Result, len(s.Runs))
	for i, run := range s.Runs {
		results[i] = run.Result
	}
	return results
}
