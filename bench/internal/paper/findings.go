package paper

import (
	"math"
	"slices"
	"strconv"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// The paper's figures are read from its prose, and its machine is a model, so a
// finding is judged with some room.
const (
	tie   = 1.1 // values within this factor are equal
	about = 1.5 // a ratio within this factor of the paper's agrees with it
)

// Rules states how findings are judged.
const Rules = "Values within 10% count as equal, and a ratio agrees with the paper's if it is within a factor of 1.5."

// Finding is one of the paper's claims, with what these runs say of it.
type Finding struct {
	Number   int
	Claim    string
	Holds    bool
	Measured string
}

// Findings judges the eight claims. Execute must have succeeded.
func (s *Study) Findings() []Finding {
	findings := make([]Finding, len(claims))
	for i, c := range claims {
		holds, measured := c.judge(s)
		findings[i] = Finding{Number: i + 1, Claim: c.text, Holds: holds, Measured: measured}
	}
	return findings
}

// Table lists findings.
func Table(findings []Finding) report.Table {
	t := report.Table{Header: []string{"#", "the paper", "holds", "here"}}
	for _, f := range findings {
		t.Add(strconv.Itoa(f.Number), f.Claim, f.Verdict(), f.Measured)
	}
	return t
}

// Verdict is "yes" or "no".
func (f Finding) Verdict() string {
	if f.Holds {
		return "yes"
	}
	return "no"
}

type measure func(trial.Result) float64

func tps(r trial.Result) float64          { return r.TPS }
func localHit(r trial.Result) float64     { return r.LocalHit }
func remoteHit(r trial.Result) float64    { return r.RemoteHit }
func dirtyVictims(r trial.Result) float64 { return r.DirtyVictims }

// span returns the least and the most of a measure among some policies.
func (s *Study) span(p point, of measure, policies ...string) (least, most float64) {
	least, most = math.Inf(1), math.Inf(-1)
	for _, policy := range policies {
		value := of(s.byPoint[p][policy])
		least, most = min(least, value), max(most, value)
	}
	return least, most
}

// highest reports whether no policy of the paper's beats any of those named by more than a tie.
func (s *Study) highest(p point, of measure, policies ...string) bool {
	theirs, _ := s.span(p, of, policies...)
	_, best := s.span(p, of, trial.PaperPolicies...)
	return theirs*tie >= best
}

// lowest is highest for a measure of which less is better.
func (s *Study) lowest(p point, of measure, policies ...string) bool {
	_, theirs := s.span(p, of, policies...)
	best, _ := s.span(p, of, trial.PaperPolicies...)
	return theirs <= best*tie
}

func (s *Study) speedup(p point, policy, over string) float64 {
	return s.byPoint[p][policy].TPS / s.byPoint[p][over].TPS
}

// acrossUpdates returns the points like p that were run, by update probability.
func (s *Study) acrossUpdates(p point) (points []point) {
	for _, prob := range updateProbs {
		if s.byPoint[p.updating(prob)] != nil {
			points = append(points, p.updating(prob))
		}
	}
	return points
}

func every(points []point, holds func(point) bool) bool {
	return !slices.ContainsFunc(points, func(p point) bool { return !holds(p) })
}

func within(factor, value, target float64) bool {
	return target/factor <= value && value <= target*factor
}
