package consensus

import (
	"context"
	"sync"
	"time"
)

const (
	// electionWrites is the time that an election is given, in writes of the log.
	// It needs two in a row, and may queue behind others.
	electionWrites     = 4
	maxElectionTimeout = 4 * time.Second
	paceInterval       = 100 * time.Millisecond
	// A slow write counts for less by one part in this many, with each write and each paceInterval.
	fading = 16
)

// pace stretches the election timeout while the disk is slow. Otherwise each
// candidate would give up before its votes were flushed, and nobody would lead.
type pace struct {
	mu      sync.Mutex
	slowest time.Duration // of the recent writes
}

func (p *pace) wrote(took time.Duration) { p.update(took) }

func (p *pace) update(took time.Duration) (slowest time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.slowest = max(min(took, hangLimit), p.slowest-p.slowest/fading)
	return p.slowest
}

func (r *Replica) keepPace(context.Context) error {
	config := r.raft.ReloadableConfig()
	config.ElectionTimeout = max(config.HeartbeatTimeout, min(electionWrites*r.pace.update(0), maxElectionTimeout))
	return r.raft.ReloadConfig(config)
}
