package admin

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/tarn-db/tarn/internal/size"
)

// PrintStatus writes a status for people to read.
func PrintStatus(w io.Writer, s Status) {
	v, caching := s.Volume, "off"
	if s.LockCaching {
		caching = "on"
	}
	if s.Joined {
		fmt.Fprintf(w, "volume   %s, %s of %s used, %d of %d slots free\n", v.UUID, v.bytes(v.UsedPages), v.bytes(v.Pages), v.FreeSlots, v.Slots)
		fmt.Fprintf(w, "cluster  generation %d, %s, lock caching %s\n", s.Generation, s.Coherency, caching)
	} else {
		fmt.Fprintf(w, "volume   %s\ncluster  not joined\n", v.UUID)
	}
	fmt.Fprintf(w, "leader   %s\n", plain(cmp.Or(s.Leader, "none")))

	var nodes, departed [][]string
	for _, n := range s.Nodes {
		row := []string{n.Name, cmp.Or(n.Addr, "-"), string(n.State), n.role()}
		if n.State != Unreachable {
			local, remote := n.Counters.hitRatios()
			pool := fmt.Sprintf("%s of %s", percent(n.Pool.Used, n.Pool.Frames), v.bytes(uint64(n.Pool.Frames)))
			row = append(row, fmt.Sprint(n.RaftLag), n.Policy, pool, percent(n.Pool.Dirty, n.Pool.Frames), local, remote)
		}
		nodes = append(nodes, row)
	}
	printTable(w, "NODE\tCLIENTS\tSTATE\tROLE\tLAG\tPOLICY\tPOOL\tDIRTY\tLOCAL HIT\tREMOTE HIT", nodes)
	for _, d := range s.Departed {
		departed = append(departed, []string{d.Name, d.Incarnation, d.State})
	}
	printTable(w, "DEPARTED\tINCARNATION\tSLOT", departed)
	if s.ExiledPages > 0 {
		fmt.Fprintf(w, "\n%d pages are quarantined in spare blocks. They are in full use meanwhile.\n", s.ExiledPages)
	}
	printAdvice(w, s.Advice)
}

// PrintLocks writes holders and waiters.
func PrintLocks(w io.Writer, locks []Lock) {
	var rows [][]string
	for _, l := range locks {
		state := "waits"
		if l.Granted {
			state = "holds"
		}
		rows = append(rows, []string{fmt.Sprint(l.Page), l.Table, l.Record, l.Mode, state, l.Node, l.Txn})
	}
	if len(rows) == 0 {
		fmt.Fprintln(w, "No transaction holds or awaits a lock.")
	}
	printTable(w, "PAGE\tTABLE\tRECORD\tMODE\tSTATE\tNODE\tTRANSACTION", rows)
}

func printAdvice(w io.Writer, advice []string) {
	if len(advice) > 0 {
		fmt.Fprintln(w)
	}
	for _, line := range advice {
		fmt.Fprintln(w, "!", plain(line))
	}
}

// printTable prints nothing if there are no rows.
func printTable(w io.Writer, header string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintln(w)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, header)
	for _, row := range rows {
		cells := make([]string, strings.Count(header, "\t")+1)
		for i, cell := range row {
			cells[i] = plain(cell)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	table.Flush()
}

// plain keeps a name from steering the terminal.
func plain(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return strconv.QuoteToGraphic(text)
	}
	return text
}

func (v Volume) bytes(pages uint64) string { return size.Format(int64(pages) * int64(v.PageSize)) }

func (n Node) role() string {
	switch {
	case n.Leader:
		return "leader"
	case n.Voter:
		return "voter"
	}
	return "member"
}

func (c Counters) hitRatios() (local, remote string) {
	accesses := c.LocalHits + c.RemoteHits + c.Misses
	return percent(c.LocalHits, accesses), percent(c.RemoteHits, accesses)
}

func percent[N int | uint64](part, whole N) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(whole))
}
