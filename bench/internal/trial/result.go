package trial

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/internal/admin"
)

// Result is what one run measured. Its Warmup and Txns are those that were run.
type Result struct {
	Settings
	Aborts       uint64  `json:"aborts"`
	Accesses     uint64  `json:"accesses"` // of committed transactions
	TPS          float64 `json:"tps"`
	P50          float64 `json:"p50_ms"`
	P99          float64 `json:"p99_ms"`
	LocalHit     float64 `json:"local_hit"`
	RemoteHit    float64 `json:"remote_hit"`
	DirtyVictims float64 `json:"dirty_victims"`
	DiskReads    uint64  `json:"disk_reads"`
	DiskWrites   uint64  `json:"disk_writes"`
	Messages     uint64  `json:"messages"`
	RaftEntries  uint64  `json:"raft_entries"`
	// OptimalHit is, for a trace, Belady's hit ratio with one pool of all the frames.
	OptimalHit *float64 `json:"optimal_hit,omitempty"`
}

// Hit returns the share of accesses that needed no disk.
func (r Result) Hit() float64 { return r.LocalHit + r.RemoteHit }

// PerTxn divides a count by the transactions.
func (r Result) PerTxn(count uint64) float64 { return float64(count) / float64(r.Txns) }

// DiskIO returns the data pages read and written for each transaction.
func (r Result) DiskIO() float64 { return r.PerTxn(r.DiskReads + r.DiskWrites) }

// setCounts sums what the nodes counted between two readings.
func (r *Result) setCounts(before, after admin.Status) {
	var local, remote, misses, clean, dirty uint64
	for _, n := range admin.Compare(before, after, 0).Nodes {
		local, remote, misses = local+n.LocalHits, remote+n.RemoteHits, misses+n.Misses
		clean, dirty = clean+n.CleanVictims, dirty+n.DirtyVictims
		r.DiskReads, r.DiskWrites = r.DiskReads+n.DiskReads, r.DiskWrites+n.DiskWrites
		r.Aborts, r.Messages, r.RaftEntries = r.Aborts+n.Aborts, r.Messages+n.Messages, r.RaftEntries+n.RaftEntries
	}
	accesses := local + remote + misses
	r.LocalHit, r.RemoteHit, r.DirtyVictims = share(local, accesses), share(remote, accesses), share(dirty, clean+dirty)
}

func share(part, whole uint64) float64 { return float64(part) / float64(max(whole, 1)) }

// bucketsPerDoubling makes a quantile exact to about 1%.
const bucketsPerDoubling = 32

// latencies counts durations in logarithmic buckets. It is safe for concurrent use.
type latencies [64 * bucketsPerDoubling]atomic.Uint64

func (l *latencies) add(d time.Duration) {
	l[int(math.Log2(float64(max(d, 1)))*bucketsPerDoubling)].Add(1)
}

// quantile returns milliseconds. count is the number of durations added.
func (l *latencies) quantile(q float64, count int) float64 {
	bucket := 0
	for seen := l[0].Load(); float64(seen) < q*float64(count); seen += l[bucket].Load() {
		bucket++
	}
	return math.Exp2((float64(bucket)+0.5)/bucketsPerDoubling) / float64(time.Millisecond)
}
