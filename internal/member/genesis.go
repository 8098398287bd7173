package member

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// Genesis reads what a new generation inherits: every slot in use counts as dead (F9).
func Genesis(v *volume.Volume, settings wire.Settings) (wire.Genesis, error) {
	states, err := v.Survey()
	if err != nil {
		return wire.Genesis{}, err
	}
	g := wire.Genesis{Settings: settings, Geometry: v.Geometry, Slots: make([]wire.Slot, len(states))}
	for slot, s := range states {
		if !s.Free() {
			holder := wire.Identity{Name: fmt.Sprintf("slot-%d", slot), Holder: s.Holder}
			g.Slots[slot] = wire.Slot{State: wire.Dead, Incarnation: s.Incarnation, Identity: holder, Drained: s.Drained}
		} else if s.Sealed {
			g.Ends = append(g.Ends, wire.LogEnd{Incarnation: s.Incarnation, End: s.End})
		}
	}
	return g, nil
}
