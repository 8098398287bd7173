package server_test

import (
	"encoding/binary"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/server"
	"github.com/tarn-db/tarn/internal/table"
)

// BenchmarkCachingOverhead compares the CPU time of commits, in turns: on a node as it
// is, to a table that is watched and to one that is not, and on the same member
// with no announcer at all.
func BenchmarkCachingOverhead(b *testing.B) {
	const rows, callers, commits, writes = 20_000, 16, 160, 3
	node := clustertest.Start(b, clustertest.Options{Nodes: 1}).Nodes[0]
	write := func(run table.Runner, name string, count int, row func(i int) int) error {
		return run(b.Context(), true, func(tx *table.Tx) error {
			t, err := tx.EnsureTable(name)
			for i := 0; i < count && err == nil; i++ {
				err = t.Put(binary.BigEndian.AppendUint32(nil, uint32(row(i))), binary.BigEndian.AppendUint64(nil, rand.Uint64()))
			}
			return err
		})
	}
	for _, name := range []string{"plain", "watched"} {
		must(b, write(node.Run, name, rows, func(i int) int { return i }))
	}
	must(b, node.Run(b.Context(), true, func(tx *table.Tx) error { return tx.Watch("watched") }))

	bare, announcing := table.NewStore(node.Member().Txns()), table.NewStore(node.Member().Txns())
	announcing.Announce(server.NewCaches(announcing.Run, "", nil).Announce)
	turns := []struct {
		run   table.Runner
		table string
		cpu   int64
	}{{run: bare.Run, table: "plain"}, {run: announcing.Run, table: "plain"}, {run: announcing.Run, table: "watched"}}
	for b.Loop() {
		for _, i := range rand.Perm(len(turns)) {
			turn := &turns[i]
			turn.cpu -= cpuTime(b)
			must(b, sched.Each(sched.System{}, commits, callers, func(int) error {
				return write(turn.run, turn.table, writes, func(int) int { return rand.IntN(rows) })
			}))
			turn.cpu += cpuTime(b)
		}
	}
	b.ReportMetric(float64(turns[1].cpu)/float64(turns[0].cpu), "unwatched/bare")
	b.ReportMetric(float64(turns[2].cpu)/float64(turns[0].cpu), "watched/bare")
}

func cpuTime(b *testing.B) int64 {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return usage.Utime.Nano() + usage.Stime.Nano()
}
