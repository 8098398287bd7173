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
// nodes and the clients likewise. A client draws each transaction at a point in
// its own stretch, and the cluster and the node at that point are the
// transaction's. So for any counts, load is even and a cluster spreads over as
// few nodes as it can.
type Spec struct {
	Shape                         Shape
	Nodes, Pages, Clients         int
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

// Client is one source of transactions. It is not safe for concurrent use.
type Client struct {
	spec   Spec
	number int
	random *rand.Rand
}

// Client returns the client of that number, from 0. It always draws the same transactions.
func (s Spec) Client(number int) *Client {
	return &Client{s, number, rand.New(rand.NewPCG(s.Seed, uint64(number)))}
}

// Next draws a transaction. seq counts the transactions of all clients so far.
func (c *Client) Next(seq int) Txn {
	// A line of whole points keeps the boundaries exact.
	nodes := c.spec.loadedNodes()
	stretch := Clusters * nodes
	point := (c.number*stretch + c.random.IntN(stretch)) / c.spec.Clients
	cluster, t := point/nodes, Txn{Node: point / Clusters}
	if c.spec.Shape == Scans && c.random.IntN(scanPeriod) == 0 {
		t.Accesses = c.scan(cluster)
		return t
	}
	hotPhase := uint64(0)
	if c.spec.Shape == Moving {
		hotPhase = uint64(seq / movePeriod % hotStride)
	}
	count := minRecords + c.random.IntN(maxRecords-minRecords+1)
	t.Accesses = make([]Access, 0, count)
	for len(t.Accesses) < count {
		a := Access{c.page(cluster, hotPhase), c.random.IntN(RecordsPerPage), c.random.Float64() < c.spec.UpdateProb}
		if !slices.ContainsFunc(t.Accesses, func(b Access) bool { return a.Page == b.Page && a.Record == b.Record }) {
			t.Accesses = append(t.Accesses, a)
		}
	}
	return t
}

func (c *Client) page(cluster int, hotPhase uint64) uint64 {
	if c.random.Float64() >= c.spec.Locality {
		cluster = (cluster + 1 + c.random.IntN(Clusters-1)) % Clusters
	}
	first, end := c.spec.region(cluster)
	hot := c.random.Float64() < c.spec.HotProb
	for {
		if n := c.random.Uint64N(end - first); (n%hotStride == hotPhase) == hot {
			return first + n
		}
	}
}

func (c *Client) scan(cluster int) []Access {
	first, end := c.spec.region(cluster)
	size := end - first
	start, record := c.random.Uint64N(size), c.random.IntN(RecordsPerPage)
	accesses := make([]Access, min(scanPages, size))
	for i := range accesses {
		accesses[i] = Access{Page: first + (start+uint64(i))%size, Record: record}
	}
	return accesses
}
