package paper

import (
	"context"
	"testing"

	"github.com/tarn-db/tarn/bench/internal/trial"
)

// asInThePaper invents results that bear out every finding.
func asInThePaper(s trial.Settings) trial.Result {
	r := trial.Result{Settings: s, TPS: 100, LocalHit: 0.6, RemoteHit: 0.2, DirtyVictims: 0.3}
	oneCopy := s.Policy == "1-lru" || s.Policy == "1-dpl"
	switch {
	case s.Frames == 1024 && oneCopy:
		r.TPS, r.RemoteHit = 500, 0.36
	case s.Nodes == 40 && oneCopy:
		r.LocalHit = 0.1
	case s.Nodes == 40:
		r.TPS = 300
	case s.UpdateProb == 0 && s.Coherency == roARIES && (oneCopy || s.Policy == "lpl"):
		r.TPS = 260
	case s.UpdateProb > 0 && (s.Policy == "dpl" || s.Policy == "1-dpl"):
		r.TPS, r.RemoteHit, r.DirtyVictims = 200, 0.3, 0.1
	case s.UpdateProb > 0 && s.Policy == "lpl":
		r.TPS, r.DirtyVictims = 90, 0.4
	}
	if s.Policy == "lpl" {
		r.LocalHit = 0.7
	}
	if s.Locality < 0.5 {
		r.TPS *= 0.3
	}
	return r
}

func judge(t *testing.T, quick bool, model func(trial.Settings) trial.Result) *Study {
	study := &Study{Quick: quick, Policies: trial.PaperPolicies}
	err := study.Execute(t.Context(), func(_ context.Context, s trial.Settings) (trial.Result, error) { return model(s), s.Check() })
	if err != nil {
		t.Fatal(err)
	}
	return study
}

func TestFindingsFollowFromTheResults(t *testing.T) {
	for quick, runs := range map[bool]int{true: 45, false: 170} {
		study := judge(t, quick, asInThePaper)
		if len(study.Results) != runs {
			t.Errorf("%d runs, want %d", len(study.Results), runs)
		}
		for _, f := range study.Findings() {
			if !f.Holds {
				t.Errorf("finding %d fails on the paper's own results: %s", f.Number, f.Measured)
			}
		}
		lruWins := func(s trial.Settings) trial.Result {
			r := trial.Result{Settings: s, TPS: 100, LocalHit: 0.5}
			if s.Policy == "lru" {
				r.TPS, r.LocalHit = 200, 0.6
			}
			return r
		}
		for _, f := range judge(t, quick, lruWins).Findings() {
			if f.Holds {
				t.Errorf("finding %d holds although LRU wins everywhere", f.Number)
			}
		}
	}
}
