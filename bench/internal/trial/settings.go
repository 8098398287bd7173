// Package trial makes one measured run: it starts real nodes in this process,
// or dials a cluster, drives a workload or a trace through them, and then checks
// the data against the updates that were acknowledged.
package trial

import (
	"cmp"

	"github.com/tarn-db/tarn/bench/internal/option"
	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// Disk is what holds the volume.
type Disk string

// The kinds of disk.
const (
	RealDisk   Disk = "real"  // a file, with direct I/O
	PaperDisk  Disk = "paper" // memory behind the paper's 16 slow disks
	MemoryDisk Disk = "memory"
)

// UntilSettled is the warm-up that ends when disk I/O and messages stop changing.
const UntilSettled = -1

// Limits on the settings.
const (
	maxNodes   = 60 // a volume has 64 slots, and some must be free
	minFrames  = 16 // three quarters of a pool must hold what one transaction writes
	maxFrames  = 1 << 23
	maxPages   = 1 << 24
	maxClients = 10_000
	maxTxns    = 1 << 40
)

// Settings describe one run. Their JSON names are also the columns of data.csv.
type Settings struct {
	Policy      string  `json:"policy"`
	Coherency   string  `json:"coherency"`
	Workload    string  `json:"workload"` // a workload.Shape, or the path of a trace
	Nodes       int     `json:"nodes"`
	Frames      int     `json:"frames"`
	Pages       int     `json:"pages"`
	Locality    float64 `json:"locality"`
	HotProb     float64 `json:"hot_prob"`
	UpdateProb  float64 `json:"update_prob"`
	Clients     int     `json:"clients"`
	Warmup      int     `json:"warmup"`
	Txns        int     `json:"txns"`
	Seed        int     `json:"seed"`
	Disk        Disk    `json:"disk"`
	LockCaching bool    `json:"lock_caching"`

	// DiskBudget, if set, lowers Txns to what takes about that many disk I/Os.
	DiskBudget int `json:"-"`
}

// Default is the paper's base case, on a real file and with lock caching.
var Default = Settings{
	Policy: "lru", Coherency: "ro-aries", Workload: string(workload.Affinity),
	Nodes: 8, Frames: 512, Pages: 8192, Locality: 0.8, HotProb: 0.8, UpdateProb: 0.3,
	Clients: 400, Warmup: UntilSettled, Txns: 4000, Seed: 1, Disk: RealDisk, LockCaching: true,
}

// PaperPolicies are the five that the paper compares.
var PaperPolicies = []string{"lru", "dpl", "lpl", "1-lru", "1-dpl"}

// Check names the first flag whose value no run can use.
func (s Settings) Check() error {
	_, policyErr := replacement.New(s.Policy, 1)
	_, coherencyErr := wire.ParseCoherency(s.Coherency)
	return cmp.Or(policyErr, coherencyErr,
		option.OneOf("workload", workload.Shape(s.Workload), workload.Shapes...),
		option.OneOf("disk", s.Disk, RealDisk, PaperDisk, MemoryDisk),
		option.Within("nodes", s.Nodes, 1, maxNodes),
		option.Within("frames", s.Frames, minFrames, maxFrames),
		option.Within("pages", s.Pages, workload.MinPages, maxPages),
		option.Within("locality", s.Locality, 0, 1),
		option.Within("hot-prob", s.HotProb, 0, 1),
		option.Within("update-prob", s.UpdateProb, 0, 1),
		option.Within("clients", s.Clients, 1, maxClients),
		option.Within("warmup", s.Warmup, UntilSettled, maxTxns),
		option.Within("txns", s.Txns, 1, maxTxns),
	)
}

// Spec returns the generated workload that s describes.
func (s Settings) Spec() workload.Spec {
	return workload.Spec{
		Shape: workload.Shape(s.Workload), Nodes: s.Nodes, Pages: s.Pages,
		Locality: s.Locality, HotProb: s.HotProb, UpdateProb: s.UpdateProb, Seed: uint64(s.Seed),
	}
}
