// Package lock is the table of logical locks, used alike by a node and by the
// global lock manager. It does no I/O, reads no clock and takes no mutex.
package lock

import (
	"fmt"
	"math"
	"slices"
)

// Record names what a lock covers within a page.
type Record uint64

// Whole covers every record of a page, present or not.
const Whole Record = math.MaxUint64

// Mode is the strength of a lock or of a lease.
type Mode uint8

// The modes, weakest first.
const (
	None Mode = iota
	Read
	Write
	// Modes is the number of modes.
	Modes
)

func (m Mode) String() string { return [...]string{"none", "read", "write"}[m] }

// Covers reports whether holding m gives the rights of other.
func (m Mode) Covers(other Mode) bool { return m >= other }

// Conflicts reports whether two holders exclude each other.
func (m Mode) Conflicts(other Mode) bool {
	return m != None && other != None && (m == Write || other == Write)
}

// Txn names a transaction across the cluster. A greater one is younger.
type Txn uint64

const slotBits = 6

// NewTxn names the transaction that the member in slot began at logical time age.
func NewTxn(age uint64, slot int) Txn { return Txn(age<<slotBits | uint64(slot)) }

// Slot returns the slot of the member that runs t.
func (t Txn) Slot() int { return int(t & (1<<slotBits - 1)) }

// Age returns the logical time at which t began.
func (t Txn) Age() uint64 { return uint64(t >> slotBits) }

func (t Txn) String() string { return fmt.Sprintf("%d.%d", t.Slot(), t.Age()) }

// Lock is one transaction's claim on one record.
type Lock struct {
	Txn    Txn
	Record Record
	Mode   Mode
	When   When
}

func (l Lock) conflicts(other Lock) bool {
	return l.Txn != other.Txn && l.Mode.Conflicts(other.Mode) &&
		(l.Record == other.Record || l.Record == Whole || other.Record == Whole)
}

// Request is a lock in a queue, with whatever the queue's keeper notes about it.
type Request[Note any] struct {
	Lock
	Granted bool
	Note    Note
}

// Queue holds the locks on one page, in the order they were asked for.
type Queue[Note any] []Request[Note]

// Find returns the index of a request that covers l, or -1. It also reports
// whether l's transaction has any request in the queue.
func (q Queue[Note]) Find(l Lock) (index int, present bool) {
	for i := range q {
		if r := &q[i]; r.Txn == l.Txn {
			if (r.Record == l.Record || r.Record == Whole) && r.Mode.Covers(l.Mode) && (r.When != Later || l.When == Later) {
				return i, true
			}
			present = true
		}
	}
	return -1, present
}

// Blockers yields the transactions that request i has to wait for: conflicting
// holders, and conflicting waiters ahead of it. A transaction that already
// holds a lock here passes the waiters, since they may be waiting for it.
func (q Queue[Note]) Blockers(i int, yield func(Txn) bool) {
	asked := q[i].Lock
	looked, passes := false, false // one search at most, since a bulk load makes long queues
	for j := 0; j < len(q) && asked.When != Later; j++ {
		r := &q[j]
		if !r.conflicts(asked) {
			continue
		}
		inTheWay := r.Granted
		if r.When == Later {
			inTheWay = q.behindIntent(i, j)
		} else if !r.Granted && j < i {
			if !looked {
				passes, looked = q.holdsAny(asked.Txn), true
			}
			inTheWay = !passes
		}
		if inTheWay && !yield(r.Txn) {
			return
		}
	}
}

func (q Queue[Note]) holdsAny(t Txn) bool {
	return slices.ContainsFunc(q, func(r Request[Note]) bool { return r.Txn == t && r.Granted })
}

// Grantable reports whether nothing blocks request i.
func (q Queue[Note]) Grantable(i int) bool {
	free := true
	q.Blockers(i, func(Txn) bool { free = false; return false })
	return free
}

// Waiting reports whether t has a request that is not granted.
func (q Queue[Note]) Waiting(t Txn) bool {
	return slices.ContainsFunc(q, func(r Request[Note]) bool { return r.Txn == t && !r.Granted })
}

// AddBlockers appends those of request i's blockers that the list lacks.
func (q Queue[Note]) AddBlockers(i int, blockers []Txn) []Txn {
	q.Blockers(i, func(b Txn) bool {
		if !slices.Contains(blockers, b) {
			blockers = append(blockers, b)
		}
		return true
	})
	return blockers
}

// WaitsFor is AddBlockers for all of t's waiting requests.
func (q Queue[Note]) WaitsFor(t Txn, blockers []Txn) []Txn {
	for i := range q {
		if q[i].Txn == t && !q[i].Granted {
			blockers = q.AddBlockers(i, blockers)
		}
	}
	return blockers
}

// Remove drops the requests, granted or not, that gone selects.
func (q *Queue[Note]) Remove(gone func(*Request[Note]) bool) {
	kept := (*q)[:0]
	for i := range *q {
		if r := &(*q)[i]; !gone(r) {
			kept = append(kept, *r)
		}
	}
	*q = kept
}
