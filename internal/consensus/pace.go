package consensus

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	// electionWrites is the time that an election is given, in writes of the log.
	// It needs two in a row, and may queue behind others.
	electionWrites = 4
	paceInterval   = 100 * time.Millisecond
)

// pace stretches the election timeout while the disk is slow. Otherwise each
// candidate would give up before its votes were flushed, and nobody would lead.
type pace struct {
	slowest atomic.Int64 // of the recent writes
}

func (p *pace) wrote(took time.Duration) {
	const memory = 8 // a slow write fades over this many quick ones
	last := p.slowest.Load()
	p.slowest.Store(max(int64(min(took, hangLimit)), last-last/memory))
}

func (r *Replica) keepPace(context.Context) error {
	config := r.raft.ReloadableConfig()
	config.ElectionTimeout = max(config.HeartbeatTimeout, electionWrites*time.Duration(r.pace.slowest.Load()))
	return r.raft.ReloadConfig(config)
}
