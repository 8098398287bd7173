package wire

import (
	"cmp"
	"time"
)

// Timing holds the protocol's periods. All nodes of a cluster must agree on
// Lease. A zero field takes its default.
type Timing struct {
	Tick      time.Duration // the leader's housekeeping
	Heartbeat time.Duration // a member's heartbeats, pulses and fence checks
	Retry     time.Duration // before a request outside a session is repeated
	Lease     time.Duration // how long a renewal lets a member serve (F8)
	Suspect   time.Duration // silence that expels a member whom gossip suspects too
	Silence   time.Duration // silence that expels any member
	DiskStall time.Duration // one I/O this slow expels a member, if most others' disks are well
}

// OrDefaults fills in the zero fields.
func (t Timing) OrDefaults() Timing {
	return Timing{
		Tick:      cmp.Or(t.Tick, 50*time.Millisecond),
		Heartbeat: cmp.Or(t.Heartbeat, 200*time.Millisecond),
		Retry:     cmp.Or(t.Retry, 250*time.Millisecond),
		Lease:     cmp.Or(t.Lease, 1500*time.Millisecond),
		Suspect:   cmp.Or(t.Suspect, 1500*time.Millisecond),
		Silence:   cmp.Or(t.Silence, 6*time.Second),
		DiskStall: cmp.Or(t.DiskStall, 15*time.Second),
	}
}

// Outwait is how long the leader waits for a lease to end. The margin covers
// clocks whose rates differ by up to 5%.
func (t Timing) Outwait() time.Duration { return t.Lease + t.Lease/20 }
