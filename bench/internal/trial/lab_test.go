package trial

import (
	"strings"
	"testing"
	"time"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

func TestCheckFindsLostAndDoubledUpdates(t *testing.T) {
	s := Default
	s.Nodes, s.Frames, s.Pages, s.Clients, s.Warmup, s.Txns, s.Disk = 2, 32, 80, 8, 0, 100, MemoryDisk
	var lab Lab
	defer lab.Close()
	if _, err := lab.Run(t.Context(), s); err != nil {
		t.Fatal(err)
	}
	ledger := &lab.bed.ledger
	ledger.add(workload.Txn{Accesses: []workload.Access{{Page: 79, Record: 199, Update: true}}})
	if err := lab.check(t.Context()); err == nil || !strings.Contains(err.Error(), "record 15999") {
		t.Errorf("with an acknowledged update missing from the volume: %v", err)
	}
	clear(ledger.updates)
	if err := lab.check(t.Context()); err == nil || !strings.Contains(err.Error(), "but 0 were acknowledged") {
		t.Errorf("with updates on the volume that were never acknowledged: %v", err)
	}
}

func TestQuantilesAreWithinTwoPercent(t *testing.T) {
	var took latencies
	for ms := range 1000 {
		took.add(time.Duration(ms+1) * time.Millisecond)
	}
	if p50, p99 := took.quantile(0.5), took.quantile(0.99); p50 < 490 || p50 > 510 || p99 < 970 || p99 > 1010 {
		t.Fatalf("p50 %v, p99 %v", p50, p99)
	}
}
