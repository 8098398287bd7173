package workload

import (
	"math"
	"reflect"
	"testing"
)

var paper = Spec{Shape: Affinity, Nodes: 8, Pages: 8192, Locality: 0.8, HotProb: 0.8, UpdateProb: 0.3, Seed: 1}

func draw(s Spec, count int) []Txn {
	stream, txns := s.Stream(), make([]Txn, count)
	for i := range txns {
		txns[i] = stream.Next()
	}
	return txns
}

func share(txns []Txn, counts func(Txn, Access) bool) float64 {
	part, all := 0.0, 0.0
	for _, t := range txns {
		for _, a := range t.Accesses {
			if all++; counts(t, a) {
				part++
			}
		}
	}
	return part / all
}

func (s Spec) isLocal(t Txn, a Access) bool {
	first, end := s.Local(t.Node)
	return first <= a.Page && a.Page < end
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > 0.02 {
		t.Errorf("%s: %.3f, want %.3f", what, got, want)
	}
}

func hotIn(phase uint64) func(Txn, Access) bool {
	return func(_ Txn, a Access) bool { return a.Page%1024%hotStride == phase }
}

func TestSharesAreThePapers(t *testing.T) {
	txns := draw(paper, 4000)
	near(t, "local", share(txns, paper.isLocal), 0.8)
	near(t, "hot", share(txns, hotIn(0)), 0.8)
	near(t, "updates", share(txns, func(_ Txn, a Access) bool { return a.Update }), 0.3)
	if !reflect.DeepEqual(txns, draw(paper, 4000)) {
		t.Error("one seed gave two workloads")
	}
}

func TestRouterSuitsAnyNumberOfNodes(t *testing.T) {
	for nodes := 1; nodes <= 40; nodes++ {
		s := paper
		s.Nodes, s.Pages, s.Locality = nodes, 1001, 1
		txns := draw(s, 5600)
		if share(txns, s.isLocal) != 1 {
			t.Fatalf("%d nodes: an access left its node's regions", nodes)
		}
		near(t, "last node's load", share(txns, func(t Txn, _ Access) bool { return t.Node == nodes-1 }), 1/float64(nodes))
	}
}

func TestShapes(t *testing.T) {
	s := paper
	s.Shape = Uneven
	near(t, "first node's load", share(draw(s, 800), func(t Txn, _ Access) bool { return t.Node == 0 }), 1)
	s.Shape = Moving
	near(t, "second hot set", share(draw(s, 2*movePeriod)[movePeriod:], hotIn(1)), 0.8)
	s.Shape = Scans
	near(t, "scanned", share(draw(s, 40_000), func(t Txn, _ Access) bool { return len(t.Accesses) == scanPages }), 64.0/(64+190))
}
