// Package admin is what operators see of a cluster and can do to it: the
// types, the gRPC service that carries them, and their printed form.
package admin

import (
	"time"

	"github.com/tarn-db/tarn/internal/stats"
)

// Status is the cluster as one node sees it.
type Status struct {
	Reporter    string `json:"reporter"` // that node's name
	Joined      bool   `json:"joined"`   // if not, it knows only itself and the volume's geometry
	Leader      string `json:"leader"`   // a name, or empty
	Generation  uint32 `json:"generation"`
	Coherency   string `json:"coherency"`
	LockCaching bool   `json:"lock_caching"`
	Volume      Volume `json:"volume"`

	Nodes       []Node     `json:"nodes"`
	DownVoters  []string   `json:"down_voters"`
	Departed    []Departed `json:"departed"`
	ExiledPages int        `json:"exiled_pages"` // in spare blocks, out of reach of departed nodes
	HotPages    []HotPage  `json:"hot_pages"`
	Advice      []string   `json:"advice"` // what is wrong, and what to do
}

// Volume describes the shared disk.
type Volume struct {
	UUID               string `json:"uuid"`
	PageSize           int    `json:"page_size"`
	Pages              uint64 `json:"pages"`
	UsedPages          uint64 `json:"used_pages"`
	Slots              int    `json:"slots"`
	FreeSlots          int    `json:"free_slots"`
	DamagedSuperblocks int    `json:"damaged_superblocks"`
}

// State says whether a node runs transactions.
type State string

// The states of a node.
const (
	Serving     State = "serving"
	Waiting     State = "waiting"
	Draining    State = "draining"
	Unreachable State = "unreachable"
)

// Node is a node's account of itself, or what is known of one that gave none.
type Node struct {
	Name  string `json:"name"`
	Peer  string `json:"peer"`
	Addr  string `json:"addr"`
	HTTP  string `json:"http"`
	State State  `json:"state"`
	Why   string `json:"why,omitempty"` // why it does not serve

	Leader    bool   `json:"leader"`
	Voter     bool   `json:"voter"`
	RaftIndex uint64 `json:"raft_index"`
	RaftLag   uint64 `json:"raft_lag"` // entries that a voter is behind the leader

	Policy   string            `json:"policy"`
	Pool     Pool              `json:"pool"`
	Counters Counters          `json:"counters"`
	SentTo   map[string]uint64 `json:"sent_to"` // pages, by the receiver's name

	CertificateExpiry time.Time `json:"certificate_expiry,omitzero"`
}

// Pool counts a buffer pool's frames.
type Pool struct {
	Frames int `json:"frames"`
	Used   int `json:"used"`
	Dirty  int `json:"dirty"`
}

// Counters run from the start of the node's process.
type Counters struct {
	LocalHits  uint64 `json:"local_hits"`
	RemoteHits uint64 `json:"remote_hits"`
	Misses     uint64 `json:"misses"`
	DiskReads  uint64 `json:"disk_reads"`
	DiskWrites uint64 `json:"disk_writes"`
	Commits    uint64 `json:"commits"`
	Aborts     uint64 `json:"aborts"`

	CleanVictims uint64 `json:"clean_victims"`
	DirtyVictims uint64 `json:"dirty_victims"`
	Messages     uint64 `json:"messages"`
	RaftEntries  uint64 `json:"raft_entries"`
}

// Departed is a former member that still holds a slot.
type Departed struct {
	Name        string `json:"name"`
	Incarnation string `json:"incarnation"`
	State       string `json:"state"`   // recovering, sealed or quarantined
	Drained     bool   `json:"drained"` // its process is known to write no more
}

// HotPage is a page that nodes contend for.
type HotPage struct {
	Page      uint64 `json:"page"`
	Table     string `json:"table"`
	Conflicts uint64 `json:"conflicts"`
}

// Lock is a transaction's hold on a record, or its wait for one.
type Lock struct {
	Page    uint64 `json:"page"`
	Table   string `json:"table"`
	Record  string `json:"record"` // a number, or "all"
	Mode    string `json:"mode"`
	Node    string `json:"node"`
	Txn     string `json:"txn"`
	Granted bool   `json:"granted"`
}

// CountersOf picks the counters that a status shows.
func CountersOf(s stats.Snapshot) Counters {
	c := s.Counts
	return Counters{
		LocalHits: c[stats.LocalHits], RemoteHits: c[stats.RemoteHits], Misses: c[stats.Misses],
		DiskReads: c[stats.DiskReads], DiskWrites: c[stats.DiskWrites], Commits: c[stats.Commits], Aborts: c[stats.Aborts],
		CleanVictims: c[stats.CleanVictims], DirtyVictims: c[stats.DirtyVictims], Messages: c[stats.Messages], RaftEntries: c[stats.RaftEntries],
	}
}
