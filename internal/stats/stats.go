// Package stats counts what a node does. The counters outlive its members.
package stats

import (
	"sync/atomic"
	"time"
)

// Counter names one count.
type Counter int

// The counters. Every access is a local hit, a remote hit or a miss.
const (
	LocalHits Counter = iota
	RemoteHits
	Misses
	DiskReads  // data pages only
	DiskWrites // data pages only
	CleanVictims
	DirtyVictims
	PagesSent
	PagesReceived
	GuestsSent // victims passed to a peer with room, and a leaving node's hot pages; they count among PagesSent too
	HandOvers  // ownership given to another node
	Recalls    // leases recalled from this node
	Rebuilds   // pages rebuilt from the logs
	Commits
	Aborts
	UnknownCommits
	LogFlushes
	LogBytes
	Checkpoints
	Messages    // protocol messages sent, by the member and by the lock manager
	RaftEntries // proposed by this node as leader
	Expulsions  // decided by this node as leader
	Recoveries  // carried out by this node
	counters
)

// Cause names what a transaction waited for.
type Cause int

// The causes of waits.
const (
	WaitLock      Cause = iota // another transaction on this node
	WaitGrant                  // the global lock manager
	WaitPage                   // a peer or the disk
	WaitOwnership              // a move of ownership, at commit
	WaitFrame                  // the write of a dirty victim
	WaitLogSpace
	WaitLogFlush
	WaitLease // the membership lease
	// Causes is the number of causes.
	Causes
)

func (c Cause) String() string {
	return [...]string{"lock", "grant", "page", "ownership", "frame", "log_space", "log_flush", "lease"}[c]
}

const peers = 64

// Node holds one node's counters. The zero value is ready.
type Node struct {
	counts    [counters]atomic.Uint64
	waits     [Causes]atomic.Uint64
	waitNanos [Causes]atomic.Int64
	sentTo    [peers]atomic.Uint64
}

// Add raises a counter.
func (n *Node) Add(c Counter, by int) {
	if by != 0 {
		n.counts[c].Add(uint64(by))
	}
}

// Waited records one wait.
func (n *Node) Waited(c Cause, d time.Duration) {
	n.waits[c].Add(1)
	n.waitNanos[c].Add(int64(d))
}

// SentPage records a page sent to the member in slot.
func (n *Node) SentPage(slot int) {
	n.Add(PagesSent, 1)
	n.sentTo[slot].Add(1)
}

// Snapshot is a reading of all the counters.
type Snapshot struct {
	Counts   [counters]uint64 // by Counter
	Waits    [Causes]uint64
	WaitTime [Causes]time.Duration
	SentTo   [peers]uint64 // pages, by the receiver's slot
}

// Snapshot reads the counters, one after another.
func (n *Node) Snapshot() (s Snapshot) {
	for i := range n.counts {
		s.Counts[i] = n.counts[i].Load()
	}
	for i := range n.waits {
		s.Waits[i], s.WaitTime[i] = n.waits[i].Load(), time.Duration(n.waitNanos[i].Load())
	}
	for i := range n.sentTo {
		s.SentTo[i] = n.sentTo[i].Load()
	}
	return s
}
