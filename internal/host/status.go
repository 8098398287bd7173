package host

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

const shownHotPages = 10

// account is what a node tells the one that gathers a status.
type account struct {
	Node      admin.Node
	UsedPages uint64
	// Only the leader fills these in.
	Voters   []string
	HotPages []admin.HotPage
}

const accountCall mesh.Call[admin.None, account] = "account"

// Status implements admin.Operator.
func (h *Host) Status(ctx context.Context, _ admin.None) (admin.Status, error) {
	return h.Overview(ctx), nil
}

// Overview asks every member how it is. It answers within two seconds, whatever hangs.
func (h *Host) Overview(ctx context.Context) admin.Status {
	view := h.view()
	s := admin.Status{
		Reporter: h.config.Name, Joined: len(view.Slots) > 0, Generation: h.generationNumber(),
		Coherency: view.Settings.Coherency.String(), LockCaching: view.Settings.LockCaching, ExiledPages: view.Exiles,
		DownVoters: []string{}, Departed: []admin.Departed{}, HotPages: []admin.HotPage{},
	}
	counted := h.countUsage()
	voters := h.voterNames()
	var leaderIndex, usedElsewhere uint64
	for _, a := range h.gatherAccounts(ctx, view) {
		s.Nodes = append(s.Nodes, a.Node)
		usedElsewhere = max(usedElsewhere, a.UsedPages)
		if a.Node.Leader {
			s.Leader, voters, leaderIndex = a.Node.Name, a.Voters, a.Node.RaftIndex
			s.HotPages = append(s.HotPages, a.HotPages...)
		}
	}
	for i := range s.Nodes {
		n := &s.Nodes[i]
		n.Voter = slices.Contains(voters, n.Name)
		if n.Voter && n.State != admin.Unreachable {
			n.RaftLag = leaderIndex - min(n.RaftIndex, leaderIndex)
		}
	}
	for _, name := range voters {
		if !slices.ContainsFunc(s.Nodes, func(n admin.Node) bool { return n.Name == name }) {
			s.DownVoters = append(s.DownVoters, name)
		}
	}
	for _, slot := range view.Slots {
		if slot.State > wire.Live {
			s.Departed = append(s.Departed, admin.Departed{
				Name: slot.Name, Incarnation: slot.Incarnation.String(), State: slot.State.String(), Drained: slot.Drained,
			})
		}
	}
	h.peek(ctx, func(ctx context.Context) {
		select {
		case <-counted:
		case <-ctx.Done():
		}
	})
	s.Volume = h.describeVolume(view)
	s.Volume.UsedPages = cmp.Or(s.Volume.UsedPages, usedElsewhere)
	s.Advice = admin.Advise(s, time.Now())
	return s
}

func (h *Host) gatherAccounts(ctx context.Context, view wire.View) []account {
	ctx, cancel := context.WithTimeout(ctx, askTimeout+peekTimeout)
	defer cancel()
	others := slices.DeleteFunc(liveSlots(view), func(s wire.Slot) bool { return s.Name == h.config.Name })
	accounts := make([]account, len(others)+1)
	var asking sync.WaitGroup
	for i, slot := range others {
		asking.Go(func() {
			var err error
			if accounts[i], err = accountCall.Ask(ctx, h.mesh, slot.Addr, admin.None{}); err != nil {
				card := parseCard(slot.Meta)
				accounts[i].Node = admin.Node{
					Name: slot.Name, Peer: slot.Addr, Addr: card.Client, HTTP: card.HTTP, State: admin.Unreachable, Why: err.Error(),
				}
			}
		})
	}
	accounts[len(others)], _ = h.account(ctx, admin.None{})
	asking.Wait()
	slices.SortFunc(accounts, func(a, b account) int { // shorter first, so that n10 follows n9
		return cmp.Or(len(a.Node.Name)-len(b.Node.Name), strings.Compare(a.Node.Name, b.Node.Name))
	})
	return accounts
}

func (h *Host) account(ctx context.Context, _ admin.None) (account, error) {
	a := account{Node: h.describeNode(h.view(), h.stats.Snapshot()), UsedPages: h.usage.pages.Load()}
	if g := h.generation.Load(); g != nil && a.Node.Leader {
		a.Voters = h.voterNames()
		var pages []page.ID
		contended := g.service.Contended(shownHotPages)
		for _, c := range contended {
			pages = append(pages, c.Page)
		}
		owners := h.owners(ctx, pages)
		for _, c := range contended {
			a.HotPages = append(a.HotPages, admin.HotPage{Page: uint64(c.Page), Table: owners[c.Page], Conflicts: uint64(c.Count)})
		}
	}
	return a, nil
}

func (h *Host) describeNode(view wire.View, counted stats.Snapshot) admin.Node {
	n := admin.Node{
		Name: h.config.Name, Peer: h.Addr(), Addr: h.ClientAddr(), HTTP: h.HTTPAddr(),
		State: admin.Serving, Why: h.Why(), Leader: h.Leads(), Policy: h.Tuning().Policy,
		Pool: admin.Pool{Frames: h.frames()}, SentTo: map[string]uint64{},
		Counters: admin.CountersOf(counted),
	}
	if h.draining.Load() {
		n.State = admin.Draining
	} else if n.Why != "" {
		n.State = admin.Waiting
	}
	if g := h.generation.Load(); g != nil {
		n.Voter, n.RaftIndex = g.replica.IsVoter(), g.replica.Applied()
	}
	if m := h.Member(); m != nil {
		use := m.PoolUse()
		n.Policy, n.Pool = use.Policy, admin.Pool{Frames: use.Frames, Used: min(use.Used, use.Frames), Dirty: use.Dirty}
	}
	for i, slot := range view.Slots {
		if slot.State == wire.Live && counted.SentTo[i] > 0 {
			n.SentTo[slot.Name] = counted.SentTo[i]
		}
	}
	if h.credentials != nil {
		n.CertificateExpiry = h.credentials.Expiry()
	}
	return n
}

func (h *Host) describeVolume(view wire.View) admin.Volume {
	g := h.disk.Geometry
	v := admin.Volume{
		UUID: h.disk.UUID.String(), PageSize: g.PageSize, Pages: uint64(h.disk.PageCount()), UsedPages: h.usage.pages.Load(),
		Slots: g.Slots, DamagedSuperblocks: int(h.damagedSuperblocks.Load()),
	}
	for _, slot := range view.Slots {
		if slot.State == wire.Free {
			v.FreeSlots++
		}
	}
	return v
}

func (h *Host) generationNumber() uint32 {
	if g := h.generation.Load(); g != nil {
		return uint32(g.number)
	}
	return 0
}

func (h *Host) voterNames() (names []string) {
	if g := h.generation.Load(); g != nil && g.replica.IsVoter() {
		for _, voter := range g.replica.Voters() {
			names = append(names, voterName(voter))
		}
	}
	return names
}
