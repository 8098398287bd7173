// Package paper repeats the experiments of Haengrae Cho's "Performance
// Evaluation of Disk Replacement Algorithms in a Shared Cluster", and judges its
// findings by the results.
package paper

import (
	"context"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/sweep"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// point is a setting of the paper's grid, at which every policy is run.
type point struct {
	coherency     string
	lowLocality   bool
	updateProb    float64
	frames, nodes int
}

const (
	ariesSD = "aries-sd"
	roARIES = "ro-aries"
)

var base = point{coherency: roARIES, updateProb: 0.3, frames: 512, nodes: 8}

func (p point) under(coherency string) point { p.coherency = coherency; return p }
func (p point) low() point                   { p.lowLocality = true; return p }
func (p point) updating(prob float64) point  { p.updateProb = prob; return p }
func (p point) withFrames(frames int) point  { p.frames = frames; return p }
func (p point) withNodes(nodes int) point    { p.nodes = nodes; return p }

// experiment varies one setting.
type experiment struct {
	title, axis string
	points      []point
	labels      []string
}

func vary[T int | float64](title, axis string, set func(T) point, values ...T) experiment {
	e := experiment{title: title, axis: axis}
	for _, v := range values {
		e.points = append(e.points, set(v))
		e.labels = append(e.labels, fmt.Sprint(v))
	}
	return e
}

const (
	updateAxis = "update probability"
	framesAxis = "frames a node"
	nodesAxis  = "nodes"
)

var (
	updateProbs = []float64{0, 0.1, 0.2, 0.3, 0.4, 0.5}
	poolSizes   = []int{256, 512, 1024}
	nodeCounts  = []int{4, 8, 16, 40}
)

var experiments = []experiment{
	vary("ARIES/SD, high locality", updateAxis, base.under(ariesSD).updating, updateProbs...),
	vary("RO-ARIES, high locality", updateAxis, base.updating, updateProbs...),
	vary("ARIES/SD, low locality", updateAxis, base.low().under(ariesSD).updating, updateProbs...),
	vary("RO-ARIES, low locality", updateAxis, base.low().updating, updateProbs...),
	vary("Pool size, high locality", framesAxis, base.withFrames, poolSizes...),
	vary("Pool size, low locality", framesAxis, base.low().withFrames, poolSizes...),
	vary("Nodes, high locality", nodesAxis, base.withNodes, nodeCounts...),
	vary("Nodes, low locality", nodesAxis, base.low().withNodes, nodeCounts...),
}

// quickPoints are the fewest by which all the findings can be judged.
var quickPoints = []point{
	base.under(ariesSD).updating(0), base.under(ariesSD).updating(0.5),
	base.updating(0), base.updating(0.5), base.low().updating(0.5),
	base.withFrames(1024), base.low().withFrames(1024),
	base.withNodes(16), base.withNodes(40),
}

// A run measures this many transactions, or page reads and writes if those
// come first. The disks do 1,280 a second.
const (
	fullBudget  = 8000
	quickBudget = 2000
)

// Study is a set of runs of the paper's experiments.
type Study struct {
	Quick    bool
	Policies []string // the paper's five, and any others to chart beside them
	Seed     int

	Results []trial.Result
	byPoint map[point]map[string]trial.Result // then by policy
}

func (s *Study) points() (points []point) {
	if s.Quick {
		return quickPoints
	}
	for _, e := range experiments {
		for _, p := range e.points {
			if !slices.Contains(points, p) {
				points = append(points, p)
			}
		}
	}
	return points
}

// Runs returns the number of runs that Execute makes.
func (s *Study) Runs() int { return len(s.points()) * len(s.Policies) }

func (s *Study) settings(p point, policy string) trial.Settings {
	t := trial.Default
	t.Policy, t.Seed = policy, s.Seed
	t.Coherency, t.UpdateProb = p.coherency, p.updateProb
	t.Nodes, t.Frames = p.nodes, p.frames
	t.Disk, t.LockCaching = trial.PaperDisk, false
	t.Txns, t.DiskBudget = fullBudget, fullBudget
	if p.lowLocality {
		t.Locality, t.HotProb = 0.3, 0.2
	}
	if s.Quick {
		t.Warmup = min(t.Pages, t.Nodes*t.Frames) * 3 / 2
		t.Txns, t.DiskBudget = quickBudget, quickBudget
	}
	return t
}

// Execute makes the runs.
func (s *Study) Execute(ctx context.Context, run sweep.Runner) error {
	s.byPoint = map[point]map[string]trial.Result{}
	for _, p := range s.points() {
		s.byPoint[p] = map[string]trial.Result{}
		for _, policy := range s.Policies {
			r, err := run(ctx, s.settings(p, policy))
			if err != nil {
				return fmt.Errorf("run %d of %d: %w", len(s.Results)+1, s.Runs(), err)
			}
			s.Results = append(s.Results, r)
			s.byPoint[p][policy] = r
		}
	}
	return nil
}

// Sections charts each experiment that has results.
func (s *Study) Sections() (sections []report.Section) {
	for _, e := range experiments {
		section := report.Section{Title: e.title, Charts: sweep.NewCharts(e.axis)}
		var shown []string
		for i, p := range e.points {
			for _, policy := range s.Policies {
				if r, ok := s.byPoint[p][policy]; ok {
					sweep.Plot(section.Charts, e.labels[i], r)
					shown = append(shown, e.labels[i])
				}
			}
		}
		if shown = slices.Compact(shown); len(shown) == 1 {
			section.Title += fmt.Sprintf(" (%s: %s)", e.axis, shown[0])
		}
		if len(shown) > 0 {
			sections = append(sections, section)
		}
	}
	return sections
}
