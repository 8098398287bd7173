package faulttest

import (
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// checkTimeout bounds porcupine's search. A history that it cannot decide fails.
const checkTimeout = 2 * time.Minute

// shelf is the state of one group of rows. Zero stands for no row. A transaction
// stays within a shelf, so the whole history is strictly serializable if each
// shelf's is linearizable.
type shelf [rowsPerShelf]int64

type stepKind uint8

const (
	read stepKind = iota
	write
	add
)

// step is one thing that a transaction saw or did. A scan is a read of every row
// that it passed, present or not.
type step struct {
	kind  stepKind
	row   int
	value int64
}

func (s step) String() string {
	return fmt.Sprintf("%d%s%d", s.row, [...]string{"==", "=", "+="}[s.kind], s.value)
}

// stamp names an attempt at a transaction. One that writes leaves it in the journal.
type stamp uint32

type outcome uint8

const (
	acknowledged outcome = iota
	unknown
)

// transaction is the last attempt of a call that has not clearly failed.
type transaction struct {
	worker, shelf int
	stamp         stamp // zero if it only read
	steps         []step
	began, ended  time.Duration
	outcome       outcome
	// staleness is how far before its call a read may have taken effect.
	staleness time.Duration
}

type history struct {
	mu           sync.Mutex
	transactions []transaction
}

func (h *history) add(t transaction) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.transactions = append(h.transactions, t)
}

// settle compares the history with the journal as the cluster has it in the end.
// It returns the transactions that took effect.
func (h *history) settle(journal map[stamp]bool) (effective []transaction, err error) {
	unclaimed := maps.Clone(journal)
	for _, t := range h.transactions {
		delete(unclaimed, t.stamp)
		switch {
		case t.stamp == 0 || journal[t.stamp]:
			effective = append(effective, t)
		case t.outcome == acknowledged:
			return nil, fmt.Errorf("commit %d was acknowledged at %v, and is lost: %v", t.stamp, t.ended, t.steps)
		}
	}
	if len(unclaimed) > 0 {
		return nil, fmt.Errorf("attempts %v failed or were repeated, and yet took effect", slices.Sorted(maps.Keys(unclaimed)))
	}
	return effective, nil
}

var shelfSeed = maphash.MakeSeed()

var model = porcupine.Model{
	Init: func() any { return shelf{} },
	Step: func(state, input, _ any) (bool, any) {
		s := state.(shelf)
		for _, step := range input.(transaction).steps {
			switch {
			case step.kind == write:
				s[step.row] = step.value
			case step.kind == add:
				s[step.row] += step.value
			case s[step.row] != step.value:
				return false, nil
			}
		}
		return true, s
	},
	Hash: func(state any) uint64 { return maphash.Comparable(shelfSeed, state.(shelf)) },
	DescribeOperation: func(input, _ any) string {
		t := input.(transaction)
		return fmt.Sprintf("#%d %v", t.stamp, t.steps)
	},
}

// verify returns an error unless the history is strictly serializable and agrees
// with the journal. It leaves a picture of an anomaly in dir.
func (h *history) verify(journal map[stamp]bool, dir func() string) error {
	effective, err := h.settle(journal)
	if err != nil {
		return err
	}
	var byShelf [shelves][]porcupine.Operation
	for _, t := range effective {
		op := porcupine.Operation{ClientId: t.worker, Input: t, Call: int64(t.began - t.staleness), Return: int64(t.ended)}
		if t.outcome == unknown {
			op.Return = math.MaxInt64
		}
		byShelf[t.shelf] = append(byShelf[t.shelf], op)
	}
	for i, ops := range byShelf {
		switch result, info := porcupine.CheckOperationsVerbose(model, ops, checkTimeout); result {
		case porcupine.Unknown:
			return fmt.Errorf("porcupine could not decide shelf %d in %v", i, checkTimeout)
		case porcupine.Illegal:
			picture := filepath.Join(dir(), "anomaly.html")
			if err := porcupine.VisualizePath(model, info, picture); err != nil {
				picture = err.Error()
			}
			return fmt.Errorf("shelf %d is not strictly serializable (with -artifacts, see %s):\n%s", i, picture, impasse(ops, info))
		}
	}
	return nil
}

// impasse describes the end of the longest order that porcupine found, and the first transactions that fit nowhere.
func impasse(ops []porcupine.Operation, info porcupine.LinearizationInfo) string {
	const shown = 8
	var longest []int
	for _, order := range info.PartialLinearizations()[0] {
		if len(order) > len(longest) {
			longest = order
		}
	}
	var text strings.Builder
	describe := func(mark string, i int) {
		t := ops[i].Input.(transaction)
		fmt.Fprintf(&text, "%s worker %d, %v to %v: %s\n", mark, t.worker, t.began, t.ended, model.DescribeOperation(t, nil))
	}
	for _, i := range longest[max(len(longest)-shown, 0):] {
		describe("fits ", i)
	}
	for i, left := 0, shown; i < len(ops) && left > 0; i++ {
		if !slices.Contains(longest, i) {
			describe("stuck", i)
			left--
		}
	}
	return text.String()
}

func TestCheckerFindsAnomalies(t *testing.T) {
	run := func(s stamp, began, ended time.Duration, steps ...step) transaction {
		return transaction{stamp: s, began: began, ended: ended, steps: steps}
	}
	doubtful := func(t transaction) transaction { t.outcome = unknown; return t }
	stale := func(t transaction, by time.Duration) transaction { t.staleness = by; return t }
	const anomaly = "not strictly serializable"
	for name, c := range map[string]struct {
		history []transaction
		journal []stamp
		want    string
	}{
		"overlapping read":           {[]transaction{run(1, 1, 4, step{write, 0, 7}), run(0, 2, 5, step{read, 0, 0})}, []stamp{1}, ""},
		"unknown commit, lost":       {[]transaction{doubtful(run(1, 1, 2, step{write, 0, 7})), run(0, 3, 4, step{read, 0, 0})}, nil, ""},
		"unknown commit, late":       {[]transaction{doubtful(run(1, 1, 2, step{write, 0, 7})), run(0, 3, 4, step{read, 0, 0})}, []stamp{1}, ""},
		"read within its bound":      {[]transaction{run(1, 1, 2, step{write, 0, 7}), stale(run(0, 5, 6, step{read, 0, 0}), 4)}, []stamp{1}, ""},
		"read beyond its bound":      {[]transaction{run(1, 1, 2, step{write, 0, 7}), stale(run(0, 5, 6, step{read, 0, 0}), 2)}, []stamp{1}, anomaly},
		"lost commit":                {[]transaction{run(1, 1, 2, step{write, 0, 7})}, nil, "is lost"},
		"failed commit takes effect": {nil, []stamp{1}, "yet took effect"},
		"stale read":                 {[]transaction{run(1, 1, 2, step{write, 0, 7}), run(0, 3, 4, step{read, 0, 0})}, []stamp{1}, anomaly},
		"read of a lost commit":      {[]transaction{doubtful(run(1, 1, 2, step{write, 0, 7})), run(0, 3, 4, step{read, 0, 7})}, nil, anomaly},
		"applied twice":              {[]transaction{run(1, 1, 2, step{add, 0, 5}, step{read, 0, 10})}, []stamp{1}, anomaly},
		"half a commit": {[]transaction{
			run(1, 1, 4, step{write, 0, 7}, step{write, 1, 7}), run(0, 2, 3, step{read, 0, 7}, step{read, 1, 0}),
		}, []stamp{1}, anomaly},
		"write skew": {[]transaction{
			run(1, 1, 4, step{read, 0, 0}, step{write, 1, 7}), run(2, 2, 3, step{read, 1, 0}, step{write, 0, 8}),
		}, []stamp{1, 2}, anomaly},
	} {
		journal := map[stamp]bool{}
		for _, s := range c.journal {
			journal[s] = true
		}
		err := (&history{transactions: c.history}).verify(journal, t.TempDir)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}
