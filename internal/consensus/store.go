package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// hangLimit is how long a write of the log may take before the replica falls
// silent. Heartbeats bypass the disk, so a leader whose disk hangs would
// otherwise keep its place while nothing commits.
const hangLimit = 4 * time.Second

// voteTermKey is Raft's name for the term of its last vote.
const voteTermKey = "LastVoteTerm"

var (
	errStoreFailed = errors.New("an earlier write of the Raft state failed")
	errSilent      = errors.New("this replica's disk has hung or failed")
)

// store is Raft's log store and stable store on a journal, and watches the writes.
//
// For each vote Raft sets the present term, the vote's term and the candidate. So that
// this takes one flush, the first is kept back until the replica next writes or speaks.
// The second waits for the third: alone, it would renew the vote for the last candidate.
type store struct {
	fail    func(error)
	wrote   func(took time.Duration)
	failed  atomic.Bool
	hung    atomic.Int32 // writes that have run past hangLimit
	unsaved atomic.Bool  // a term is pending

	mu       sync.Mutex
	journal  *journal
	pending  map[string][]byte
	voteTerm []byte
}

func openStore(dir string, fail func(error), wrote func(time.Duration)) (*store, error) {
	j, err := openJournal(dir)
	if err != nil {
		return nil, err
	}
	return &store{journal: j, fail: fail, wrote: wrote, pending: map[string][]byte{}}, nil
}

func (s *store) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failed.Store(true)
	_ = s.journal.close() // all that counts has been flushed
}

// reached checks that the log or a snapshot goes as far as index.
func (s *store) reached(index uint64, snapshots raft.SnapshotStore) error {
	last, err := s.LastIndex()
	kept, listErr := snapshots.List()
	if len(kept) > 0 {
		last = max(last, kept[0].Index)
	}
	if err = errors.Join(err, listErr); err == nil && last < index {
		err = fmt.Errorf("it ends at entry %d, and once reached %d", last, index)
	}
	return err
}

// beforeSpeaking makes the term and the vote durable. After an error the replica must say nothing.
func (s *store) beforeSpeaking() error {
	switch {
	case s.failed.Load() || s.hung.Load() > 0:
		return errSilent
	case s.unsaved.Load():
		return s.save()
	}
	return nil
}

func (s *store) StoreLog(e *raft.Log) error { return s.StoreLogs([]*raft.Log{e}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	return s.write(func() error {
		r := record{settings: listSettings(s.pending)}
		for _, e := range entries {
			r.entries = append(r.entries, entry(*e))
		}
		if len(r.settings)+len(r.entries) == 0 {
			return nil
		}
		if err := s.journal.append(&r); err != nil {
			return err
		}
		clear(s.pending)
		s.unsaved.Store(false)
		return nil
	})
}

func (s *store) DeleteRange(first, last uint64) error {
	if err := s.save(); err != nil { // the term that ordered it comes first
		return err
	}
	return s.write(func() error {
		return s.journal.rewrite(func(index uint64) bool { return index < first || index > last })
	})
}

func (s *store) write(do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failed.Load() {
		return errStoreFailed
	}
	began, alarm := time.Now(), time.AfterFunc(hangLimit, func() { s.hung.Add(1) })
	err := do()
	if err != nil {
		s.failed.Store(true)
		s.fail(fmt.Errorf("write the Raft state: %w", err))
	}
	if !alarm.Stop() {
		s.hung.Add(-1)
	}
	s.wrote(time.Since(began))
	return err
}

func (s *store) FirstIndex() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.first, nil
}

func (s *store) LastIndex() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.last, nil
}

func (s *store) GetLog(index uint64, into *raft.Log) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*into, err = s.journal.entry(index)
	return err
}

func (s *store) Set(key, value []byte) error {
	s.mu.Lock()
	s.pending[string(key)] = slices.Clone(value)
	if s.voteTerm != nil {
		s.pending[voteTermKey], s.voteTerm = s.voteTerm, nil
	}
	s.mu.Unlock()
	return s.save()
}

// save writes what has been kept back.
func (s *store) save() error { return s.StoreLogs(nil) }

// Get returns nil for a key that was never set, as Raft allows.
func (s *store) Get(key []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if value, found := s.pending[string(key)]; found {
		return value, nil
	}
	return s.journal.settings[string(key)], nil
}

func (s *store) SetUint64(key []byte, value uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if encoded := binary.AppendUvarint(nil, value); string(key) == voteTermKey {
		s.voteTerm = encoded
	} else {
		s.pending[string(key)] = encoded
		s.unsaved.Store(true)
	}
	return nil
}

func (s *store) GetUint64(key []byte) (uint64, error) {
	stored, err := s.Get(key)
	value, _ := binary.Uvarint(stored)
	return value, err
}
