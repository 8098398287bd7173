package admin

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"
)

// shownTransfers is how many pairs of nodes PrintRates lists.
const shownTransfers = 12

// Rates is what happened between two statuses.
type Rates struct {
	Seconds   float64    `json:"seconds"`
	Nodes     []Activity `json:"nodes"`
	Transfers []Transfer `json:"transfers"` // the busiest pair first
	HotPages  []HotPage  `json:"hot_pages"`
	Advice    []string   `json:"advice"`
}

// Activity is what one node did meanwhile.
type Activity struct {
	Name  string `json:"name"`
	State State  `json:"state"`
	Counters
}

// Transfer counts the pages that one node sent another meanwhile.
type Transfer struct {
	From  string `json:"from"`
	To    string `json:"to"`
	Pages uint64 `json:"pages"`
}

// Compare returns what happened between two statuses that were taken elapsed apart.
func Compare(before, after Status, elapsed time.Duration) Rates {
	r := Rates{Seconds: elapsed.Seconds(), Transfers: []Transfer{}, HotPages: after.HotPages, Advice: after.Advice}
	for _, now := range after.Nodes {
		then := now
		if i := slices.IndexFunc(before.Nodes, func(n Node) bool { return n.Name == now.Name && n.State != Unreachable }); i >= 0 {
			then = before.Nodes[i]
		}
		r.Nodes = append(r.Nodes, Activity{now.Name, now.State, now.Counters.since(then.Counters)})
		for _, to := range slices.Sorted(maps.Keys(now.SentTo)) {
			if pages := rise(then.SentTo[to], now.SentTo[to]); pages > 0 {
				r.Transfers = append(r.Transfers, Transfer{now.Name, to, pages})
			}
		}
	}
	slices.SortStableFunc(r.Transfers, func(a, b Transfer) int { return cmp.Compare(b.Pages, a.Pages) })
	return r
}

func (c Counters) since(then Counters) Counters {
	return Counters{
		LocalHits:  rise(then.LocalHits, c.LocalHits),
		RemoteHits: rise(then.RemoteHits, c.RemoteHits),
		Misses:     rise(then.Misses, c.Misses),
		DiskReads:  rise(then.DiskReads, c.DiskReads),
		DiskWrites: rise(then.DiskWrites, c.DiskWrites),
		Commits:    rise(then.Commits, c.Commits),
		Aborts:     rise(then.Aborts, c.Aborts),

		CleanVictims: rise(then.CleanVictims, c.CleanVictims),
		DirtyVictims: rise(then.DirtyVictims, c.DirtyVictims),
		Messages:     rise(then.Messages, c.Messages),
		RaftEntries:  rise(then.RaftEntries, c.RaftEntries),
	}
}

// rise allows for a counter that began again from zero.
func rise(then, now uint64) uint64 {
	if now < then {
		return now
	}
	return now - then
}

// PrintRates writes one screen of `tarn top`.
func PrintRates(w io.Writer, r Rates) {
	rate := func(count uint64) string { return fmt.Sprintf("%.0f", float64(count)/r.Seconds) }
	var nodes, transfers, pages [][]string
	var commits uint64
	for _, n := range r.Nodes {
		local, remote := n.hitRatios()
		commits += n.Commits
		nodes = append(nodes, []string{n.Name, string(n.State), rate(n.Commits), rate(n.Aborts), local, remote, rate(n.DiskReads), rate(n.DiskWrites)})
	}
	for _, t := range r.Transfers[:min(len(r.Transfers), shownTransfers)] {
		transfers = append(transfers, []string{t.From, t.To, rate(t.Pages)})
	}
	for _, p := range r.HotPages {
		pages = append(pages, []string{fmt.Sprint(p.Page), p.Table, fmt.Sprint(p.Conflicts)})
	}
	fmt.Fprintf(w, "%s commits a second over the last %.1f s\n", rate(commits), r.Seconds)
	printTable(w, "NODE\tSTATE\tCOMMITS/S\tABORTS/S\tLOCAL HIT\tREMOTE HIT\tREADS/S\tWRITES/S", nodes)
	printTable(w, "FROM\tTO\tPAGES/S", transfers)
	printTable(w, "CONTENDED PAGE\tTABLE\tCONFLICTS", pages)
	printAdvice(w, r.Advice)
}
