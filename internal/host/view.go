package host

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tarn-db/tarn/internal/wire"
)

// view is the cluster as this node last heard of it. It has no slots if it has heard nothing.
func (h *Host) view() wire.View {
	if g := h.generation.Load(); g != nil {
		if view := g.view(); len(view.Slots) > 0 {
			return view
		}
	}
	return wire.View{Settings: h.config.settings}
}

func (h *Host) memberAddrs() (addrs []string) {
	for _, slot := range liveSlots(h.view()) {
		addrs = append(addrs, slot.Addr)
	}
	return addrs
}

// seeds returns the addresses at which the cluster may be found.
func (h *Host) seeds() []string {
	addrs := slices.Concat(h.config.Join, h.memberAddrs(), h.gossip.Peers())
	if g := h.generation.Load(); g != nil {
		for _, voter := range g.replica.Voters() {
			addrs = append(addrs, voter.Addr)
		}
	}
	slices.Sort(addrs)
	return slices.Compact(addrs)
}

func liveSlots(view wire.View) []wire.Slot {
	return slices.DeleteFunc(slices.Clone(view.Slots), func(s wire.Slot) bool { return s.State != wire.Live })
}

func (h *Host) clientAddrs() map[string]string {
	addrs := map[string]string{}
	for _, slot := range liveSlots(h.view()) {
		if addr := parseCard(slot.Meta).Client; addr != "" {
			addrs[slot.Name] = addr
		}
	}
	return addrs
}

// addrOf returns the peer address of the member with a name.
func (h *Host) addrOf(name string) (string, error) {
	var names []string
	for _, slot := range liveSlots(h.view()) {
		if slot.Name == name {
			return slot.Addr, nil
		}
		names = append(names, slot.Name)
	}
	return "", fmt.Errorf("no member is named %q; the members are %s", name, strings.Join(names, ", "))
}
