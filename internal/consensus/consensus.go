// Package consensus hosts a state machine on hashicorp/raft, and keeps a few of
// the cluster's members as its voters.
//
// Every node runs a Replica. It stays empty and silent unless the leader
// chooses it to vote.
package consensus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/tarn-db/tarn/internal/mesh"
)

const (
	// silence is how long a follower bears hearing no leader, and a leader no quorum.
	silence    = 500 * time.Millisecond
	rpcTimeout = 3 * time.Second
	// pause separates tries at something that needs a leader.
	pause = 20 * time.Millisecond

	snapshotInterval = 5 * time.Second
	snapshotEntries  = 8192
	trailingEntries  = 1024
	batchEntries     = 512
)

// ErrStateLost reports Raft state that is missing, damaged, no voter's, or older than it once was.
var ErrStateLost = errors.New("the Raft state cannot be resumed")

// Machine is the replicated state and the leader's work on it.
type Machine interface {
	Apply(entry []byte) error
	Snapshot() []byte
	Restore(snapshot []byte) error
	// Lead is called while this replica leads, and again if it returns.
	Lead(ctx context.Context) error
}

// Origin says where a replica's state comes from.
type Origin uint8

// The origins.
const (
	Join      Origin = iota // from the leader, if it wants another voter
	Bootstrap               // nowhere: this is the first voter
	Resume                  // from Dir
)

// Config describes a replica.
type Config struct {
	Mesh       *mesh.Mesh
	Dir        string
	ID         string // never used again once Dir is lost
	Generation uint64
	Origin     Origin
	Applied    uint64 // for Resume: an index that Dir is known to have reached
	Voters     int    // how many to keep: 3 or 5
	// Members returns the cluster's live members, who may be made voters.
	Members func() []Server
	Logger  *slog.Logger
}

// Replica is one node's part in Raft.
type Replica struct {
	config  Config
	machine Machine
	store   *store
	pace    pace
	raft    *raft.Raft
	applied atomic.Uint64
	reigns  atomic.Bool

	ctx      context.Context // ends at Close, or with the cause of a failure
	fail     context.CancelCauseFunc
	tasks    sync.WaitGroup
	changing sync.Mutex // held while the set of voters is judged and changed
}

// New returns a replica that a machine can be built round. Only Start may be called on it.
func New(config Config) *Replica {
	r := &Replica{config: config}
	r.ctx, r.fail = context.WithCancelCause(context.Background())
	return r
}

// Start runs the replica until Close.
func (r *Replica) Start(machine Machine) (err error) {
	r.machine = machine
	defer func() {
		if err != nil {
			r.Close()
			if r.config.Origin == Resume {
				err = fmt.Errorf("%w: %w", ErrStateLost, err)
			}
		}
	}()
	if r.store, err = openStore(r.config.Dir, r.fail, r.pace.wrote); err != nil {
		return err
	}
	if err := r.startRaft(); err != nil {
		return err
	}
	r.handleCalls()
	r.tasks.Go(r.followLeadership)
	r.tasks.Go(func() { r.repeat(r.ctx, "setting the election timeout", paceInterval, r.keepPace) })
	return nil
}

func (r *Replica) startRaft() error {
	logs := slog.NewLogLogger(r.config.Logger.Handler(), slog.LevelDebug).Writer()
	snapshots, err := raft.NewFileSnapshotStore(r.config.Dir, 2, logs)
	if err != nil {
		return err
	}
	if r.config.Origin == Resume {
		if err := r.store.reached(max(r.config.Applied, 1), snapshots); err != nil {
			return err
		}
	}
	cached, err := raft.NewLogCache(2*batchEntries, r.store)
	if err != nil {
		return err
	}
	c := raft.DefaultConfig()
	c.LocalID, c.LogOutput, c.LogLevel = raft.ServerID(r.config.ID), logs, "INFO"
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = silence+1, silence+1, silence
	c.SnapshotInterval, c.SnapshotThreshold, c.TrailingLogs = snapshotInterval, snapshotEntries, trailingEntries
	c.MaxAppendEntries, c.BatchApplyCh, c.ShutdownOnRemove = batchEntries, true, false

	// No pipelining: a deposed leader's pipeline can block for ever, and Shutdown with it.
	transport := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: newStream(r), MaxPool: 2, MaxRPCsInFlight: 1, Timeout: rpcTimeout,
		Logger: hclog.New(&hclog.LoggerOptions{Name: "raft-net", Output: logs}),
	})
	if r.config.Origin == Bootstrap {
		alone := raft.Configuration{Servers: []raft.Server{{ID: c.LocalID, Address: r.self().address()}}}
		err = raft.BootstrapCluster(c, cached, r.store, snapshots, transport, alone)
	}
	if err == nil {
		r.raft, err = raft.NewRaft(c, fsm{r}, cached, r.store, snapshots, persistent{transport, r})
	}
	if err != nil {
		transport.Close()
		return err
	}
	if r.config.Origin == Resume && !r.IsVoter() {
		return errors.New("it gives no vote to a node at this address")
	}
	if len(r.Voters()) != 1 {
		return nil
	}
	// A sole voter has nobody to wait for, and a lowered timeout fires at once.
	lowered := r.raft.ReloadableConfig()
	lowered.HeartbeatTimeout = silence
	return r.raft.ReloadConfig(lowered)
}

// Close stops the replica and keeps its files.
func (r *Replica) Close() {
	r.fail(raft.ErrRaftShutdown)
	if r.raft != nil {
		r.withdrawCalls()
		_ = r.raft.Shutdown().Error() // always nil
	}
	r.tasks.Wait()
	if r.store != nil {
		r.store.close()
	}
}

// Failed is closed when the replica can take no further part, as when its disk is full.
func (r *Replica) Failed() <-chan struct{} { return r.ctx.Done() }

// Err says why Failed is closed.
func (r *Replica) Err() error { return context.Cause(r.ctx) }

// Append returns once entry has been applied here. After an error it may yet be.
func (r *Replica) Append(ctx context.Context, entry []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	entry = bytes.Clone(entry)
	return r.await(ctx, func() error {
		future := r.raft.Apply(entry, rpcTimeout)
		if err := future.Error(); err != nil {
			return err
		}
		err, _ := future.Response().(error)
		return err
	})
}

// Applied is the index of the last entry that the machine has seen.
func (r *Replica) Applied() uint64 { return r.applied.Load() }

// Leader returns the address of the leader, or "" if this replica knows none.
func (r *Replica) Leader() string {
	address, _ := r.raft.LeaderWithID()
	return serverAt(address).Addr
}

// await runs wait aside, because Raft's futures have no deadline and some are
// never answered after a shutdown.
func (r *Replica) await(ctx context.Context, wait func() error) error {
	done := make(chan error, 1)
	go func() { done <- wait() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-r.ctx.Done():
		return r.Err()
	}
}

func (r *Replica) self() Server { return Server{r.config.ID, r.config.Mesh.Addr()} }
