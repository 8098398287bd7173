package sim

import (
	"errors"
	"flag"
	"io"
	"os"
	"testing"

	"github.com/tarn-db/tarn/internal/stats"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed")
	seeds     = flag.Uint64("seeds", 120, "how many seeds to run")
	failures  = flag.Int("failures", 5, "stop after this many seeds have failed")
	watch     = flag.Bool("watch", false, "print every message and fault")
)

// TestSeeds is the simulator. Seeds take turns through both protocols, with lock caching on and off.
func TestSeeds(t *testing.T) {
	var log io.Writer
	if *watch {
		log = os.Stdout
	}
	var storage []byte
	var acked, failed int
	var total stats.Snapshot
	for seed := *firstSeed; seed < *firstSeed+*seeds && failed < *failures; seed++ {
		w := newWorld(seed, log)
		if err := w.run(&storage); err != nil {
			failed++
			t.Errorf("%v\nreplay: go test ./internal/sim -run TestSeeds -seed %d -seeds 1 -watch", err, seed)
		}
		acked += w.history.acked
		for _, n := range w.nodes {
			for i, count := range n.stats.Snapshot().Counts {
				total.Counts[i] += count
			}
		}
	}
	c := total.Counts
	t.Logf("%d seeds: %d commits acknowledged, %d unknown, %d deadlocks, %d hand-overs, %d recalls, %d checkpoints, %d expulsions, %d recoveries, %d rebuilds",
		*seeds, acked, c[stats.UnknownCommits], c[stats.Aborts], c[stats.HandOvers], c[stats.Recalls], c[stats.Checkpoints],
		c[stats.Expulsions], c[stats.Recoveries], c[stats.Rebuilds])
}

func TestSeedReplaysExactly(t *testing.T) {
	var storage []byte
	digests := map[uint32]bool{}
	for _, seed := range []uint64{0, 3, 9, 10} {
		first, second := newWorld(seed, nil), newWorld(seed, nil)
		if err := errors.Join(first.run(&storage), second.run(&storage)); err != nil {
			t.Fatal(err)
		}
		if first.digest != second.digest || digests[first.digest] {
			t.Errorf("seed %d gave digests %x and %x; earlier seeds gave %v", seed, first.digest, second.digest, digests)
		}
		digests[first.digest] = true
	}
}
