// Package replacement decides which frame of a buffer pool to evict next.
//
// A policy sees only events: a page entered a frame, was used, changed, or
// travelled to or from a peer. It does no I/O, reads no clock and starts no
// goroutine, so the same events always give the same victims.
//
// Five policies come from Haengrae Cho, "Performance Evaluation of Disk
// Replacement Algorithms in a Shared Cluster" (2008):
//
//	lru    the least recently used page
//	dpl    dirty page last: the least recently used clean page
//	lpl    local page last: the least recently used remote page
//	1-lru  lru, and each transfer leaves one of the two copies to be evicted next
//	1-dpl  dpl, likewise
//
// The sixth, adaptive, measures how often each kind of page is used again and
// weighs that against what losing it would cost.
package replacement

import (
	"fmt"
	"strings"
)

// Frame numbers a frame of the pool. Numbers are dense from 0, and a policy's
// tables grow to fit the highest.
type Frame int32

// Page describes a page as it enters a frame.
type Page struct {
	ID    uint64
	Local bool // it lies in a region whose transactions are routed to this node
	Dirty bool
	Guest bool // a peer evicted it and passed it here; no access follows
}

// Transfer describes a page's journey from one node's pool to another's.
type Transfer struct {
	ForUpdate       bool // the receiver asked in order to change the page
	SenderOwns      bool // the sender is the page's owner, and not just the holder of a copy
	LocalToSender   bool // Page.Local, on that node
	LocalToReceiver bool
	PassesCustody   bool // the sender's Custody was Loose
}

// Custody says whether the cluster counts on a copy to keep its page off the
// disk. It is a hint for replacement and has no bearing on correctness.
type Custody uint8

const (
	// NoCustody means that a peer keeps the page, or that the policy does not track custody.
	NoCustody Custody = iota
	// Loose custody goes to the next peer that reads the page.
	Loose
	// Firm custody stays here until a peer updates the page.
	Firm
)

// receiverKeeps is the paper's table of 1-COPY types: true for type 1, where
// the sender gives up its copy, and false for type 2, where the receiver does.
func (t Transfer) receiverKeeps() bool {
	return t.ForUpdate || !t.SenderOwns && t.LocalToReceiver && !t.LocalToSender
}

// Policy orders the occupied frames of one pool. It is not safe for concurrent
// use. Every method but Victims takes constant time, and all but Admit ignore a
// frame that holds no page.
//
// A node takes its policy by name, from New. Methods may be added here, so an
// implementation outside this package should embed one of those.
type Policy interface {
	// Admit records that p now occupies f. The access that brought it follows
	// as a Touch.
	Admit(f Frame, p Page)
	// Touch records one access.
	Touch(f Frame)
	// SetDirty is called with true by an access that means to update the page,
	// and with false after a write-back or a hand-over.
	SetDirty(f Frame, dirty bool)
	// Sent records that the page in f went to a peer.
	Sent(f Frame, t Transfer)
	// Received records that the page in f came from a peer. It follows the
	// first Touch of that copy.
	Received(f Frame, t Transfer)
	// Demote marks a page that is unlikely to be used again, as in a scan.
	Demote(f Frame)
	// Spare marks a page of bookkeeping, such as the root of a tree. It ages with
	// the pages that the policy favours, although it is clean and not local.
	Spare(f Frame)
	// Outdate records that a newer version of the page exists elsewhere.
	Outdate(f Frame)
	// Custody reports on the copy in f. A victim with custody is worth offering
	// to a peer.
	Custody(f Frame) Custody
	// Room answers a peer that has last copies to pass on: it returns how many
	// pages, up to most, are worth evicting for them.
	Room(most int) int
	// Victims yields every occupied frame, the best victim first. It changes
	// nothing, and yield must not call a method that does.
	Victims(yield func(Frame) bool)
	// Remove records that f is empty.
	Remove(f Frame)
}

var policies = []struct {
	name  string
	build func(frames int) Policy
}{
	{"lru", recencyPolicy(favourNone, manyCopies)},
	{"dpl", recencyPolicy(favourDirty, manyCopies)},
	{"lpl", recencyPolicy(favourLocal, manyCopies)},
	{"1-lru", recencyPolicy(favourNone, oneCopy)},
	{"1-dpl", recencyPolicy(favourDirty, oneCopy)},
	{"adaptive", newAdaptive},
}

// New returns the named policy for an empty pool of the given number of frames.
func New(name string, frames int) (Policy, error) {
	if frames < 1 {
		return nil, fmt.Errorf("a pool needs at least one frame, not %d", frames)
	}
	for _, p := range policies {
		if strings.EqualFold(p.name, name) {
			return p.build(frames), nil
		}
	}
	return nil, fmt.Errorf("unknown policy %q: choose from %s", name, strings.Join(Names(), ", "))
}

// Names lists the names that New accepts.
func Names() []string {
	names := make([]string, len(policies))
	for i, p := range policies {
		names[i] = p.name
	}
	return names
}
