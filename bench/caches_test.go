package bench

import (
	"fmt"
	"testing"

	"github.com/tarn-db/tarn/bench/internal/blobs"
	"github.com/tarn-db/tarn/bench/internal/caching"
	"github.com/tarn-db/tarn/bench/internal/report"
)

func TestDeferredLockingHalvesTheMessages(t *testing.T) {
	t.Parallel()
	runs, dir := measure[caching.Run](t, "clients --protocol dl,c2pl --workload hotcold --clients 2 --txns 60 --row-size 64 --interval 1m")
	if len(runs) != 2 {
		t.Fatalf("got %+v", runs)
	}
	if dl, c2pl := runs[0], runs[1]; 2*dl.Messages > c2pl.Messages || dl.CacheHit < 0.5 {
		t.Errorf("dl sent %d messages and hit %.2f; c2pl sent %d", dl.Messages, dl.CacheHit, c2pl.Messages)
	}
	wantInFile(t, dir, report.PageFile, "<svg")
	wantInFile(t, dir, report.DataFile, "protocol,workload,clients,update_prob,txns,aborts,tps,messages,cache_hit\ndl,hotcold,2,0.2,60,")
}

func TestRevalidationInOnePhaseDropsNothingValid(t *testing.T) {
	t.Parallel()
	costs, dir := measure[caching.Cost](t,
		"reconnect --scheme 1pcv,scc,sgc --rows 3000 --cache-rows 300 --clients 1 --updates 5 --absences 1 --bandwidth 1000")
	if len(costs) != 3 {
		t.Fatalf("got %+v", costs)
	}
	onePhase, scc, sgc := costs[0], costs[1], costs[2]
	if onePhase.ValidDropped != 0 || sgc.ValidDropped == 0 {
		t.Errorf("of valid rows, 1pcv dropped %v and sgc %v", onePhase.ValidDropped, sgc.ValidDropped)
	}
	if onePhase.Bytes >= min(scc.Bytes, sgc.Bytes) {
		t.Errorf("1pcv took %v bytes, scc %v and sgc %v", onePhase.Bytes, scc.Bytes, sgc.Bytes)
	}
	wantInFile(t, dir, report.PageFile, "<svg")
}

func TestBlobHitMovesNoPayload(t *testing.T) {
	t.Parallel()
	const size = 500_000
	results, dir := measure[blobs.Result](t, fmt.Sprintf("blobs --size %d --rounds 1", size))
	miss, hit := results[0], results[len(results)-1]
	if miss.NetworkBytes < size || hit.NetworkBytes > size/100 {
		t.Errorf("a miss moved %d bytes, and a hit %d", miss.NetworkBytes, hit.NetworkBytes)
	}
	wantInFile(t, dir, report.PageFile, "<svg")
}
