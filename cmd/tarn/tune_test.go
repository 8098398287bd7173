package main

import (
	"bytes"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/table"
)

func TestTuneChangesARunningNodeAndKeepsItsData(t *testing.T) {
	c := clustertest.Start(t, clustertest.Options{Nodes: 2})
	n2, addr := c.Nodes[1], via(c.Addrs()[0])
	value := bytes.Repeat([]byte("tarn"), 1<<16) // 64 dirty pages and more
	clustertest.Must(t, n2.Run(t.Context(), true, func(tx *table.Tx) error {
		rows, err := tx.EnsureTable("rows")
		if err != nil {
			return err
		}
		return rows.Put([]byte("key"), value)
	}))

	succeeds(t, "tune n2 --policy lpl --pool-size 128KiB"+addr, "lpl", "128")
	if use := n2.Member().PoolUse(); use.Policy != "lpl" || use.Frames != 32 || use.Used > 32 {
		t.Fatalf("the pool is %+v", use)
	}
	succeeds(t, "get rows key"+addr, string(value))

	refuses(t, "tune n2 --policy mru"+addr, "mru", "1-dpl")
	refuses(t, "tune n2 --pool-size 4096"+addr, "--pool-size")
	refuses(t, "tune n9 --policy lru"+addr, "n9", "n1")
	refuses(t, "tune n2"+addr, "--policy")
	succeeds(t, "tune n2 --pool-size 1MiB"+addr, "lpl")
}
