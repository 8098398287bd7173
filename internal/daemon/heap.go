package daemon

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/size"
)

// The pool's frames lie outside Go's heap. The collector is asked to keep the
// rest within heapShare of the pool plus heapBase, which with the program's own
// text comes to 1.15 times the pool plus 100 MiB.
const (
	heapShare = 0.15
	heapBase  = 70 * size.MiB

	// Within that budget the collector runs less often than it would by default.
	gcPercent = 400
	// Above it, the limit follows what is live: a limit that cannot be met
	// would only make the collector run without pause.
	headroom       = 1.25
	followInterval = 200 * time.Millisecond
)

func limitHeap(ctx context.Context, poolSize func() int64) {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return
	}
	debug.SetGCPercent(gcPercent)
	var limit int64
	for live := true; live; live = sched.Sleep(ctx, sched.System{}, followInterval) {
		budget := int64(heapShare*float64(poolSize())) + heapBase
		if next := max(budget, neededMemory()); next != limit {
			limit = next
			debug.SetMemoryLimit(limit)
		}
	}
}

// neededMemory is the live heap with some room for garbage, and all that the runtime holds beside the heap.
func neededMemory() int64 {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(samples)
	beside := samples[1].Value.Uint64()
	for _, heap := range samples[2:] {
		beside -= heap.Value.Uint64()
	}
	return int64(headroom*float64(samples[0].Value.Uint64())) + int64(beside)
}
