package sweep

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tarn-db/tarn/bench/internal/report"
)

// noAxis stands for the x axis of a sweep that has no list of numbers.
const noAxis = -1

// Table lists the runs, rounded for reading. A trace's optimum follows its policies.
func (s *Sweep) Table() report.Table {
	t := report.Table{Header: []string{"policy"}}
	for _, a := range s.axes {
		t.Header = append(t.Header, a.name)
	}
	for _, m := range measures {
		t.Header = append(t.Header, m.column)
	}
	for i, run := range s.Runs {
		t.Add(run.row()...)
		lastPolicy := i+1 == len(s.Runs) || !slices.Equal(s.Runs[i+1].labels, run.labels)
		if lastPolicy && run.OptimalHit != nil {
			t.Add(run.optimumRow()...)
		}
	}
	return t
}

func (run Run) row() []string {
	row := append([]string{run.Policy}, run.labels...)
	for _, m := range measures {
		row = append(row, fmt.Sprintf(m.format, m.of(run.Result)))
	}
	return row
}

func (run Run) optimumRow() []string {
	row := append([]string{optimumName}, run.labels...)
	for _, m := range measures {
		cell := ""
		if m.hasOptimum {
			cell = fmt.Sprintf(m.format, optimalPercent(run.Result))
		}
		row = append(row, cell)
	}
	return row
}

// Sections charts each measure against the longest list of numbers, with a
// section for each combination of the other lists.
func (s *Sweep) Sections() (sections []report.Section) {
	x, xName := noAxis, ""
	for i, a := range s.axes {
		if a.numeric && (x == noAxis || len(a.labels) > len(s.axes[x].labels)) {
			x, xName = i, a.name
		}
	}
	for _, run := range s.Runs {
		title := s.sectionTitle(run, x)
		i := slices.IndexFunc(sections, func(s report.Section) bool { return s.Title == title })
		if i < 0 {
			i = len(sections)
			sections = append(sections, report.Section{Title: title, Charts: NewCharts(xName)})
		}
		setting := ""
		if x != noAxis {
			setting = run.labels[x]
		}
		Plot(sections[i].Charts, setting, run.Result)
	}
	return sections
}

// sectionTitle names a run's value on each axis but x.
func (s *Sweep) sectionTitle(run Run, x int) string {
	var parts []string
	for i, a := range s.axes {
		if i != x {
			parts = append(parts, a.name+" "+run.labels[i])
		}
	}
	if len(parts) == 0 {
		return "Charts"
	}
	return "Charts: " + strings.Join(parts, ", ")
}
