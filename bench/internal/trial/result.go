package trial

import "github.com/tarn-db/tarn/internal/admin"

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
		local += n.LocalHits
		remote += n.RemoteHits
		misses += n.Misses
		clean += n.CleanVictims
		dirty += n.DirtyVictims
		r.DiskReads += n.DiskReads
		r.DiskWrites += n.DiskWrites
		r.Aborts += n.Aborts
		r.Messages += n.Messages
		r.RaftEntries += n.RaftEntries
	}
	accesses := local + remote + misses
	r.LocalHit, r.RemoteHit = share(local, accesses), share(remote, accesses)
	r.DirtyVictims = share(dirty, clean+dirty)
}

func share(part, whole uint64) float64 { return float64(part) / float64(max(whole, 1)) }
