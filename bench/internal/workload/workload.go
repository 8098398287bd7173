// Package workload generates the affinity-clustered transactions of Cho's
// paper, and routes them to nodes.
package workload

import (
	"math/rand/v2"
	"slices"
)

// The paper's constants.
const (
	Clusters       = 8   // affinity clusters, each with its own region of pages
	RecordsPerPage = 200 // many, so that record locks seldom conflict
	hotStride      = 5   // every fifth page is hot
	minRecords     = 9
	maxRecords     = 11
)

// MinPages gives each region a hot page.
const MinPages = Clusters * hotStride

// Shape is a variation on the paper's workload.
type Shape string

// The shapes.
const (
	Affinity Shape = "affinity" // the paper's
	Uneven   Shape = "uneven"   // every cluster is routed to the first node
	Moving   Shape = "moving"   // the hot set is replaced every movePeriod transactions
	Scans    Shape = "scans"    // one transaction in scanPeriod reads scanPages neighbouring pages
)

// Shapes lists every Shape.
var Shapes = []Shape{Affinity, Uneven, Moving, Scans}

const (
	movePeriod = 5000
	scanPeriod = 20
	scanPages  = 64
)

// Access reads one record, or reads and then updates it.
type Access struct {
	Page   uint64
	Record int // within the page
	Update bool
}

// Txn is a transaction and the node that it is routed to.
type Txn struct {
	Node     int
	Accesses []Access
}

// Updates reports whether t changes anything.
func (t Txn) Updates() bool {
	return slices.ContainsFunc(t.Accesses, func(a Access) bool { return a.Update })
}

// Spec describes a workload.
//
// The router lays the clusters side by side on the line from 0 to 1, and the
// nodes likewise. Each transaction is drawn at a point on that line, and belongs
// to the cluster and the node there. So for any number of nodes, load is even
// and a cluster spreads over as few nodes as it can.
type Spec struct {
	Shape                         Shape
	Nodes, Pages                  int
	Locality, HotProb, UpdateProb float64
	Seed                          uint64
}

// region returns a cluster's pages, from first to before end.
func (s Spec) region(cluster int) (first, end uint64) {
	return uint64(cluster * s.Pages / Clusters), uint64((cluster + 1) * s.Pages / Clusters)
}

// loadedNodes is the number of nodes that get transactions.
func (s Spec) loadedNodes() int {
	if s.Shape == Uneven {
		return 1
	}
	return s.Nodes
}

// Local returns the pages of the clusters routed to a node, from first to before end.
func (s Spec) Local(node int) (first, end uint64) {
	n := s.loadedNodes()
	if node >= n {
		return 0, 0
	}
	first, _ = s.region(node * Clusters / n)
	_, end = s.region(((node+1)*Clusters - 1) / n)
	return first, end
}

// Stream draws a workload's transactions. It is not safe for concurrent use.
type Stream struct {
	spec   Spec
	drawn  int
	random *rand.Rand
}

// Stream starts the workload. One Spec always gives the same transactions.
func (s Spec) Stream() *Stream {
	return &Stream{spec: s, random: rand.New(rand.NewPCG(s.Seed, 0))}
}

// Drawn returns the number of transactions so far.
func (s *Stream) Drawn() int { return s.drawn }

// Next draws a transaction.
func (s *Stream) Next() Txn {
	seq := s.drawn
	s.drawn++
	// A line of whole points keeps the boundaries exact.
	nodes := s.spec.loadedNodes()
	point := s.random.IntN(Clusters * nodes)
	cluster, t := point/nodes, Txn{Node: point / Clusters}
	if s.spec.Shape == Scans && s.random.IntN(scanPeriod) == 0 {
		t.Accesses = s.scan(cluster)
		return t
	}
	hotPhase := uint64(0)
	if s.spec.Shape == Moving {
		hotPhase = uint64(seq / movePeriod % hotStride)
	}
	count := minRecords + s.random.IntN(maxRecords-minRecords+1)
	t.Accesses = make([]Access, 0, count)
	for len(t.Accesses) < count {
		a := Access{s.page(cluster, hotPhase), s.random.IntN(RecordsPerPage), s.random.Float64() < s.spec.UpdateProb}
		if !slices.ContainsFunc(t.Accesses, func(b Access) bool { return a.Page == b.Page && a.Record == b.Record }) {
			t.Accesses = append(t.Accesses, a)
		}
	}
	return t
}

func (s *Stream) page(cluster int, hotPhase uint64) uint64 {
	if s.random.Float64() >= s.spec.Locality {
		cluster = (cluster + 1 + s.random.IntN(Clusters-1)) % Clusters
	}
	first, end := s.spec.region(cluster)
	hot := s.random.Float64() < s.spec.HotProb
	for {
		if n := s.random.Uint64N(end - first); (n%hotStride == hotPhase) == hot {
			return first + n
		}
	}
}

func (s *Stream) scan(cluster int) []Access {
	first, end := s.spec.region(cluster)
	size := end - first
	start, record := s.random.Uint64N(size), s.random.IntN(RecordsPerPage)
	accesses := make([]Access, min(scanPages, size))
	for i := range accesses {
		accesses[i] = Access{Page: first + (start+uint64(i))%size, Record: record}
	}
	return accesses
}
