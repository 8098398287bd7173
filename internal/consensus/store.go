package consensus

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/tarn-db/tarn/internal/device"
)

// hangLimit is how long a write of the log may take before the replica falls
// silent. Heartbeats bypass the disk, so a leader whose disk hangs would
// otherwise keep its place while nothing commits.
const hangLimit = 4 * time.Second

var errStoreFailed = errors.New("an earlier write of the Raft state failed")

// store watches the writes to Raft's log and term.
type store struct {
	*raftboltdb.BoltStore
	fail   func(error)
	failed atomic.Bool
	hung   atomic.Int32 // writes that have run past hangLimit
}

func openStore(dir string, fail func(error)) (*store, error) {
	bolt, err := raftboltdb.New(raftboltdb.Options{
		Path:        filepath.Join(dir, "log.db"),
		BoltOptions: &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType},
	})
	if err != nil {
		return nil, err
	}
	if err := device.SyncPath(dir); err != nil {
		bolt.Close()
		return nil, err
	}
	return &store{BoltStore: bolt, fail: fail}, nil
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

// sound reports whether the replica may speak to others.
func (s *store) sound() bool { return !s.failed.Load() && s.hung.Load() == 0 }

func (s *store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	return s.write(func() error { return s.BoltStore.StoreLogs(entries) })
}

// SetUint64 hides a failure, at which Raft would panic. That is safe: the
// replica is silent from then on, and appends nothing.
func (s *store) SetUint64(key []byte, value uint64) error {
	_ = s.write(func() error { return s.BoltStore.SetUint64(key, value) })
	return nil
}

func (s *store) write(do func() error) error {
	if s.failed.Load() {
		return errStoreFailed
	}
	alarm := time.AfterFunc(hangLimit, func() { s.hung.Add(1) })
	err := do()
	if err != nil {
		s.failed.Store(true)
		s.fail(fmt.Errorf("write the Raft state: %w", err))
	}
	if !alarm.Stop() {
		s.hung.Add(-1)
	}
	return err
}
