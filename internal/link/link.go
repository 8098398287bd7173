// Package link is a member's end of its session with the leader, with what the
// session maintains: the view of the cluster and the membership lease.
package link

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// Config says whose link it is.
type Config struct {
	Runtime     sched.Runtime
	Transport   wire.Transport
	Timing      wire.Timing
	Stats       *stats.Node
	Slot        int
	Incarnation volume.Incarnation
}

// Link is safe for concurrent use, and never blocks but in AwaitLease.
type Link struct {
	Config
	view  atomic.Pointer[wire.View]
	clock atomic.Uint64
	lease lease

	mu             sync.Mutex
	leader         string
	reign          wire.Reign
	session        wire.Session
	sent, received uint64
}

// New returns a link with no session yet.
func New(cfg Config, view *wire.View) *Link {
	l := &Link{Config: cfg}
	l.view.Store(view)
	return l
}

// Restart begins a new session with the first part of a Report.
func (l *Link) Restart(reign wire.Reign, leader string, first *wire.Report) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reign, l.leader, l.sent, l.received = reign, leader, 0, 0
	l.session++
	l.send(first)
}

// Leader returns the address of the session's leader.
func (l *Link) Leader() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.leader
}

// Position returns the session, and the number of its last message received.
func (l *Link) Position() (reign wire.Reign, session wire.Session, received uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reign, l.session, l.received
}

// Verdict is what to do with a message of a session.
type Verdict int

// The verdicts.
const (
	Next  Verdict = iota // handle it
	Stale                // from an earlier reign or session (C3)
	Gap                  // a message was lost, so the session must restart
)

// Accept counts a message from the leader.
func (l *Link) Accept(e *wire.Envelope) Verdict {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case e.Reign != l.reign || e.Session != l.session || e.Sequence <= l.received:
		return Stale
	case e.Sequence > l.received+1:
		return Gap
	}
	l.received++
	return Next
}

// Send adds a message to the session.
func (l *Link) Send(m wire.Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.send(m)
}

func (l *Link) send(m wire.Message) {
	l.sent++
	l.post(l.leader, &wire.Envelope{Reign: l.reign, Session: l.session, Sequence: l.sent, Message: m})
}

// SendPeer sends a message straight to the member in a slot.
func (l *Link) SendPeer(slot int, m wire.Message) {
	if slots := l.View().Slots; slot < len(slots) && slots[slot].State == wire.Live {
		l.post(slots[slot].Addr, &wire.Envelope{Message: m})
	}
}

func (l *Link) post(addr string, e *wire.Envelope) {
	e.Generation, e.Member = l.Incarnation.Generation(), l.Incarnation
	l.Stats.Add(stats.Messages, 1)
	e.Send(l.Transport, addr)
}

// View returns the latest view. Nobody may change it.
func (l *Link) View() *wire.View { return l.view.Load() }

// SetView replaces the view.
func (l *Link) SetView(v *wire.View) { l.view.Store(v) }

// NewTxn names a transaction younger than all that this member has heard of.
func (l *Link) NewTxn() lock.Txn { return lock.NewTxn(l.clock.Add(1), l.Slot) }

// Clock returns the age of the youngest transaction.
func (l *Link) Clock() uint64 { return l.clock.Load() }

// Describe names a transaction for people. Age zero stands for a whole member.
func (l *Link) Describe(t lock.Txn) string {
	var slot wire.Slot
	if slots := l.View().Slots; t.Slot() < len(slots) {
		slot = slots[t.Slot()]
	}
	if t.Age() == 0 {
		return fmt.Sprintf("node %q (%s)", slot.Name, slot.State)
	}
	return fmt.Sprintf("transaction %s on node %q", t, slot.Name)
}
