// Package glm is the global lock manager. Every node has a Service. On the Raft
// voters it keeps the replicated directory, and on the leader it also grants
// locks, leases and ownership. docs/protocol.md explains the protocol.
//
// Its face is made of internal types: programs use package node.
package glm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/glm/internal/directory"
	"github.com/tarn-db/tarn/glm/internal/leader"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
)

// Log is the replicated log.
type Log interface {
	// Append returns once Apply has been called here with entry. After an
	// error the entry may still commit.
	Append(ctx context.Context, entry []byte) error
}

// Config connects a Service to its node.
type Config struct {
	Runtime    sched.Runtime
	Transport  wire.Transport
	Log        Log
	Addr       string
	Generation volume.Generation
	Timing     wire.Timing
	// Suspected reports whether gossip holds a node to be dead. It must not block.
	Suspected func(name string) bool
	// Genesis reads the volume for the generation's first leader.
	Genesis func() (wire.Genesis, error)
	Logger  *slog.Logger
	Stats   *stats.Node
}

// Service is the shell of tasks and a mutex around the directory and the leader.
type Service struct {
	cfg     Config
	propose sched.Bell

	mu     sync.Mutex
	dir    *directory.Directory
	leader *leader.Leader // nil unless this node reigns
}

var errDeposed = errors.New("another reign has begun")

// New returns a service with an empty directory.
func New(cfg Config) *Service {
	cfg.Timing = cfg.Timing.OrDefaults()
	return &Service{cfg: cfg, propose: sched.NewBell(), dir: directory.New(cfg.Generation)}
}

// Apply takes in a committed entry.
func (s *Service) Apply(entry []byte) error {
	e, err := directory.DecodeEntry(entry)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := s.dir.Apply(e)
	switch {
	case e.Candidate != "":
		s.leader = nil
	case counts && s.leader != nil:
		s.leader.Applied(e)
	}
	return nil
}

// Snapshot returns the directory.
func (s *Service) Snapshot() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.dir.Snapshot()
}

// Restore replaces the directory with a snapshot.
func (s *Service) Restore(snapshot []byte) error {
	dir, err := directory.Restore(snapshot)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dir, s.leader = dir, nil
	return nil
}

// Deliver handles a message from a member. Only a leader answers.
func (s *Service) Deliver(payload []byte) {
	e, err := wire.Decode(payload)
	if err != nil {
		s.cfg.Logger.Warn("dropping a message", "error", err)
		return
	}
	s.whileLeading(nil, func(l *leader.Leader) {
		if e.Generation == s.cfg.Generation {
			l.Receive(&e)
		}
	})
}

// whileLeading calls do if the given leader reigns here or, given nil, if any does.
func (s *Service) whileLeading(l *leader.Leader, do func(*leader.Leader)) (leading bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.leader == nil || l != nil && l != s.leader {
		return false
	}
	if do(s.leader); s.leader.Urgent() {
		s.propose.Ring()
	}
	return true
}

// View returns the cluster as this node's directory has it. Only a voter has
// one, and only the leader's is sure to be current.
func (s *Service) View() wire.View {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := wire.View{Settings: s.dir.Settings, Slots: slices.Clone(s.dir.Slots), Steward: s.dir.Steward, Exiles: len(s.dir.Exiles)}
	if s.leader != nil {
		v.Leader = s.cfg.Addr
	}
	return v
}

// Contended returns the pages most often recalled or moved in five seconds, or nothing on another node.
func (s *Service) Contended(limit int) (pages []leader.Contention) {
	s.whileLeading(nil, func(l *leader.Leader) { pages = l.Contended(limit) })
	return pages
}

// Lead reigns until ctx ends or an append fails. An entry whose fate is unknown
// ends the reign, so a leader never acts on a guess.
func (s *Service) Lead(ctx context.Context) error {
	l, err := s.beginReign(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.leader == l {
			s.leader = nil
		}
	}()
	rt := s.cfg.Runtime
	rt.Go(func() {
		defer cancel()
		for sched.Sleep(ctx, rt, s.cfg.Timing.Tick) {
			if !s.whileLeading(l, func(l *leader.Leader) { l.Tick(rt.Now()) }) {
				return
			}
		}
	})
	for {
		var next *directory.Entry
		if !s.whileLeading(l, func(l *leader.Leader) {
			if l.Urgent() {
				next = l.Propose()
			}
		}) {
			return errDeposed
		}
		if next != nil {
			err = s.cfg.Log.Append(ctx, next.Encode())
		} else {
			err = rt.Wait(ctx, s.propose, sched.Forever)
		}
		if err != nil {
			return err
		}
	}
}

// beginReign commits a first entry, which is also the barrier that brings the directory up to date.
func (s *Service) beginReign(ctx context.Context) (*leader.Leader, error) {
	c := s.cfg
	candidate := fmt.Sprintf("%s at %d", c.Addr, c.Runtime.Now())
	if err := c.Log.Append(ctx, (&directory.Entry{Candidate: candidate}).Encode()); err != nil {
		return nil, err
	}
	s.mu.Lock()
	founded, reign := s.dir.Founded(), s.dir.Reign
	s.mu.Unlock()
	if !founded {
		genesis, err := c.Genesis()
		if err != nil {
			return nil, fmt.Errorf("surveying the volume: %w", err)
		}
		if err := c.Log.Append(ctx, (&directory.Entry{Reign: reign, Genesis: []wire.Genesis{genesis}}).Encode()); err != nil {
			return nil, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dir.Candidate != candidate || !s.dir.Founded() {
		return nil, errDeposed
	}
	s.leader = leader.New(leader.Config{
		Addr: c.Addr, Timing: c.Timing, Transport: c.Transport, Suspected: c.Suspected, Stats: c.Stats, Logger: c.Logger,
	}, s.dir, c.Runtime.Now())
	return s.leader, nil
}
