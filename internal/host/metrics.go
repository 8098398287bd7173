package host

import (
	"slices"

	"github.com/tarn-db/tarn/internal/metrics"
	"github.com/tarn-db/tarn/internal/wire"
)

func (h *Host) reading() metrics.Reading {
	h.countUsage()
	r := metrics.Reading{
		View: h.view(), Stats: h.stats.Snapshot(), Generation: h.generationNumber(),
		Rejoins: h.rejoins.Load(), Overflows: h.mesh.Overflows(),
	}
	r.Node, r.Volume = h.describeNode(r.View, r.Stats), h.describeVolume(r.View)
	members := liveSlots(r.View)
	for _, name := range h.voterNames() {
		if slices.ContainsFunc(members, func(s wire.Slot) bool { return s.Name == name }) {
			r.LiveVoters++
		} else {
			r.DownVoters++
		}
	}
	return r
}
