package host

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// attendInterval is how often a member is asked whether it serves.
const attendInterval = 500 * time.Millisecond

// incumbent is the node's present member.
type incumbent struct {
	*member.Member
	store atomic.Pointer[table.Store] // nil until the member is ready
}

func (in *incumbent) why() string {
	if why := in.Why(); why != "" || in.store.Load() != nil {
		return why
	}
	return "joining"
}

// card is what a member tells the others in wire.Identity.Meta.
type card struct {
	RaftID string `json:"raft"`
	Client string `json:"client,omitempty"`
	HTTP   string `json:"http,omitempty"`
}

// parseCard gives an empty card for a slot that a cold start found on the volume.
func parseCard(meta string) (c card) {
	_ = json.Unmarshal([]byte(meta), &c)
	return c
}

// Member returns the member that is ready now, or nil.
func (h *Host) Member() *member.Member {
	if in := h.incumbent.Load(); in != nil && in.store.Load() != nil {
		return in.Member
	}
	return nil
}

func (g *generation) startMember() (*incumbent, error) {
	h := g.host
	holder, err := h.nextHolder()
	if err != nil {
		return nil, err
	}
	meta, err := json.Marshal(card{g.raftID, h.ClientAddr(), h.HTTPAddr()})
	if err != nil {
		return nil, err
	}
	local := h.config.LocalPages
	if local == nil {
		local = h.records.Local
	}
	m, err := member.Start(member.Config{
		Runtime: sched.System{}, Transport: h.mesh, Volume: h.disk.Volume, Generation: g.number,
		Self:  wire.Identity{Name: h.config.Name, Addr: h.Addr(), Holder: holder, Meta: string(meta)},
		Seeds: func() []string { return strings.Fields(g.leader()) },

		Frames: h.frames(), Policy: h.Tuning().Policy, Local: local,
		Timing: h.config.Timing, LockTimeout: h.config.LockTimeout, Stats: &h.stats, Logger: h.log,
		RaftIndex: g.votedIndex, Prepare: h.disk.prepare,
		// A process does not see its own lock, so its own runs are judged by number.
		Dead: func(other volume.Holder) bool {
			return holder.Succeeds(other) || other.Dir != holder.Dir && h.disk.departed(other)
		},
	})
	if err != nil {
		return nil, refusal{err}
	}
	in := &incumbent{Member: m}
	h.incumbent.Store(in)
	go func() {
		if m.Ready(h.ctx) == nil {
			h.promote(in)
			_ = h.gossip.Join(g.leader()) // gossip tries again by itself
		}
	}()
	return in, nil
}

// nextHolder names a run that follows every run of this directory that the volume knows of.
func (h *Host) nextHolder() (volume.Holder, error) {
	holder := volume.Holder{Dir: volume.Nonce(h.dir.State().Nonce), Host: h.disk.host}
	slots, err := h.disk.Survey()
	if err != nil {
		return holder, err
	}
	for _, slot := range slots {
		if slot.Holder.Dir == holder.Dir {
			holder.Run = max(holder.Run, slot.Holder.Run)
		}
	}
	holder.Run, err = h.dir.NextRun(holder.Run)
	return holder, err
}

// promote opens a member to transactions.
func (h *Host) promote(in *incumbent) {
	cluster := in.View().Settings
	h.log.Info("serving", "slot", in.Txns().Slot(), "coherency", cluster.Coherency, "lock_caching", cluster.LockCaching)
	if h.config.settings != cluster {
		h.log.Warn("the cluster's coherency and lock caching hold, not this node's; to change them, stop all nodes cleanly")
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	store := table.NewStore(in.Txns())
	store.Announce(h.caches.Announce)
	in.store.Store(store)
	h.changed.Announce()
}

// attend returns when the member ends, with an error if the generation is over too.
func (g *generation) attend(ctx context.Context, in *incumbent) error {
	tick := time.NewTicker(attendInterval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-g.replica.Failed():
			return g.replica.Err()
		case <-in.Done():
			if errors.Is(in.Err(), volume.ErrDeposed) {
				return in.Err()
			}
			return nil
		case <-tick.C:
		}
		if why := in.why(); why == "" {
			g.served, g.host.everServed = true, true
			g.host.scout.patience = minPatience
		} else if !g.host.draining.Load() {
			g.host.setWaiting(why)
			if _, err := g.lookRound(ctx); err != nil {
				return err
			}
		}
	}
}

// dismiss returns once the member's I/O has drained, as the next run's number promises (F5).
func (g *generation) dismiss(in *incumbent) {
	in.Stop()
	if view := in.View(); len(view.Slots) > 0 {
		g.lastView.Store(&view)
	}
	if !g.host.draining.Load() && g.host.ctx.Err() == nil {
		g.host.setWaiting(fmt.Sprintf("joining again (%v)", in.Err()))
	}
	g.host.incumbent.Store(nil)
}
