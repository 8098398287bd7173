package paper

import (
	"fmt"
	"math"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/trial"
)

// claims are the paper's findings in its order, each with the test of it.
var claims = []struct {
	text  string
	judge func(*Study) (holds bool, measured string)
}{
	{"ARIES/SD: DPL and 1-DPL are fastest, with the fewest dirty victims and the most remote hits", (*Study).dirtyLastLeads},
	{"LPL has the most local hits; with many updates it has the most dirty victims and falls below LRU", (*Study).localLastTrails},
	{"With few updates, RO-ARIES makes LPL, 1-LRU and 1-DPL about 3 times as fast as ARIES/SD", (*Study).copiesHelpReaders},
	{"RO-ARIES: 1-DPL is best throughout, up to 2 times LRU; with no updates DPL equals LRU", (*Study).oneDPLIsBest},
	{"Low locality costs up to 70% of the throughput", (*Study).lowLocalityCosts},
	{"With 1,024 frames, 1-DPL hits 95%", (*Study).largePoolsHit},
	{"With 1,024 frames and low locality, 1-LRU and 1-DPL are about 5 times LRU and LPL", (*Study).oneCopyFitsAll},
	{"At 40 nodes 1-LRU and 1-DPL gain less than the others, since they lose local hits", (*Study).oneCopyGainsLess},
}

// mostUpdates is the point at which the findings on ARIES/SD are quoted.
var mostUpdates = base.under(ariesSD).updating(slices.Max(updateProbs))

func (s *Study) dirtyLastLeads() (bool, string) {
	withUpdates := s.acrossUpdates(mostUpdates)[1:]
	holds := every(withUpdates, func(p point) bool {
		return s.highest(p, tps, "dpl", "1-dpl") && s.highest(p, remoteHit, "dpl", "1-dpl") && s.lowest(p, dirtyVictims, "dpl", "1-dpl")
	})
	at := s.byPoint[mostUpdates]
	return holds, fmt.Sprintf("At updates 0.5, DPL runs %.0f and 1-DPL %.0f a second, against 1-LRU's %.0f and LRU's %.0f. 1-DPL has %.0f%% dirty victims and %.0f%% remote hits, LRU %.0f%% and %.0f%%.",
		at["dpl"].TPS, at["1-dpl"].TPS, at["1-lru"].TPS, at["lru"].TPS,
		100*at["1-dpl"].DirtyVictims, 100*at["1-dpl"].RemoteHit, 100*at["lru"].DirtyVictims, 100*at["lru"].RemoteHit)
}

func (s *Study) localLastTrails() (bool, string) {
	mostLocal := every(s.acrossUpdates(mostUpdates), func(p point) bool {
		_, most := s.span(p, localHit, trial.PaperPolicies...)
		return s.byPoint[p]["lpl"].LocalHit == most
	})
	lpl, lru := s.byPoint[mostUpdates]["lpl"], s.byPoint[mostUpdates]["lru"]
	return mostLocal && s.highest(mostUpdates, dirtyVictims, "lpl") && lpl.TPS < lru.TPS,
		fmt.Sprintf("At updates 0.5, LPL has %.0f%% local hits and %.0f%% dirty victims, LRU %.0f%% and %.0f%%. LPL runs at %.2f times LRU.",
			100*lpl.LocalHit, 100*lpl.DirtyVictims, 100*lru.LocalHit, 100*lru.DirtyVictims, lpl.TPS/lru.TPS)
}

func (s *Study) copiesHelpReaders() (bool, string) {
	readOnly := base.updating(0)
	gain := func(policy string) float64 {
		return s.byPoint[readOnly][policy].TPS / s.byPoint[readOnly.under(ariesSD)][policy].TPS
	}
	lpl, oneLRU, oneDPL := gain("lpl"), gain("1-lru"), gain("1-dpl")
	return within(about, lpl, 3) && within(about, oneLRU, 3) && within(about, oneDPL, 3),
		fmt.Sprintf("With no updates, LPL gains %.1f times, 1-LRU %.1f and 1-DPL %.1f.", lpl, oneLRU, oneDPL)
}

func (s *Study) oneDPLIsBest() (bool, string) {
	most, leastShare := 0.0, 1.0
	for _, p := range s.acrossUpdates(base) {
		_, best := s.span(p, tps, trial.PaperPolicies...)
		most, leastShare = max(most, s.speedup(p, "1-dpl", "lru")), min(leastShare, s.byPoint[p]["1-dpl"].TPS/best)
	}
	readOnly := s.speedup(base.updating(0), "dpl", "lru")
	return leastShare*tie >= 1 && within(about, most, 2) && within(tie, readOnly, 1),
		fmt.Sprintf("1-DPL is never below %.2f of the best, and up to %.1f times LRU. With no updates DPL is %.2f times LRU.", leastShare, most, readOnly)
}

func (s *Study) lowLocalityCosts() (bool, string) {
	least, most := math.Inf(1), 0.0
	for _, p := range slices.Concat(s.acrossUpdates(base.low()), s.acrossUpdates(base.low().under(ariesSD))) {
		high := p
		high.lowLocality = false
		for _, policy := range trial.PaperPolicies {
			slowdown := s.byPoint[high][policy].TPS / s.byPoint[p][policy].TPS
			least, most = min(least, slowdown), max(most, slowdown)
		}
	}
	return within(about, most, 1/(1-0.7)), fmt.Sprintf("It costs from %.0f%% to %.0f%%.", 100-100/least, 100-100/most)
}

func (s *Study) largePoolsHit() (bool, string) {
	at := s.byPoint[base.withFrames(1024)]
	return at["1-dpl"].Hit() >= 0.95, fmt.Sprintf("1-DPL hits %.1f%%, and LRU %.1f%%.", 100*at["1-dpl"].Hit(), 100*at["lru"].Hit())
}

func (s *Study) oneCopyFitsAll() (bool, string) {
	p := base.low().withFrames(1024)
	slowest, fastest := s.span(p, tps, "1-lru", "1-dpl")
	slowestRival, fastestRival := s.span(p, tps, "lru", "lpl")
	least, most := slowest/fastestRival, fastest/slowestRival
	return within(about, least, 5) && within(about, most, 5),
		fmt.Sprintf("They are %.1f to %.1f times as fast. 1-DPL needs %.2f disk I/Os a transaction, and LRU %.2f.",
			least, most, s.byPoint[p]["1-dpl"].DiskIO(), s.byPoint[p]["lru"].DiskIO())
}

func (s *Study) oneCopyGainsLess() (bool, string) {
	from, to := base.withNodes(16), base.withNodes(40)
	gain := func(r trial.Result) float64 { return r.TPS / s.byPoint[from][r.Policy].TPS }
	_, oneCopy := s.span(to, gain, "1-lru", "1-dpl")
	others, _ := s.span(to, gain, "lru", "dpl", "lpl")
	_, theirLocal := s.span(to, localHit, "1-lru", "1-dpl")
	othersLocal, _ := s.span(to, localHit, "lru", "dpl", "lpl")
	return oneCopy < others && theirLocal < othersLocal,
		fmt.Sprintf("From 16 to 40 nodes their throughput changes by at most %.2f times, the others' by at least %.2f. They have at most %.0f%% local hits, the others at least %.0f%%.",
			oneCopy, others, 100*theirLocal, 100*othersLocal)
}
