// Package datadir keeps a node's own directory: who the node is, and its Raft
// state. No data lives there, so losing it loses nothing (V1).
package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/internal/device"
)

const (
	stateVersion = 1
	stateName    = "node.json"
	raftName     = "raft"
)

// State is what the directory remembers.
type State struct {
	Version int       `json:"version"`
	Volume  uuid.UUID `json:"volume"`
	// Nonce names this very directory. A copy gets another, because holding
	// its lock proves nothing about the original's process (F5).
	Nonce   uuid.UUID `json:"nonce"`
	Binding string    `json:"binding"`
	// Run rises with each member started from here.
	Run uint64 `json:"run"`
	// Generation and RaftID say whose Raft state is here; zero if none.
	Generation uint64 `json:"generation,omitempty"`
	RaftID     string `json:"raft_id,omitempty"`
}

// Dir is a directory that this process alone holds. It is safe for concurrent use.
type Dir struct {
	path string
	lock *os.File

	mu    sync.Mutex
	state State
}

// Open creates the directory if need be, locks it, and checks that it belongs to volume.
func Open(path string, volume uuid.UUID) (*Dir, error) {
	lock, err := Lock(path)
	if err != nil {
		return nil, err
	}
	d := &Dir{path: path, lock: lock}
	if err := d.load(volume); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Dir) load(volume uuid.UUID) error {
	binding, err := bindingOf(d.lock)
	if err != nil {
		return err
	}
	file := filepath.Join(d.path, stateName)
	text, err := os.ReadFile(file)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case json.Unmarshal(text, &d.state) != nil:
		return fmt.Errorf("%s is damaged: delete the directory, which holds no data, and the node joins as new", file)
	case d.state.Version != stateVersion:
		return fmt.Errorf("%s has version %d, and this release reads version %d", file, d.state.Version, stateVersion)
	case d.state.Volume != volume:
		return fmt.Errorf("directory %s belongs to volume %s, but the device holds volume %s: check --volume, "+
			"as device paths can swap; if the volume was replaced on purpose, delete the directory", d.path, d.state.Volume, volume)
	case d.state.Binding == binding:
		return nil
	}
	// NextRun saves this before the nonce can reach the volume.
	d.state = State{Version: stateVersion, Volume: volume, Nonce: uuid.New(), Binding: binding}
	return nil
}

// State returns what is remembered now.
func (d *Dir) State() State {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.state
}

// NextRun durably takes a run number above all earlier ones, and above seen:
// the volume remembers runs that a rolled-back directory does not.
func (d *Dir) NextRun(seen uint64) (uint64, error) {
	var run uint64
	err := d.update(func(s *State) {
		run = max(s.Run, seen) + 1
		s.Run = run
	})
	return run, err
}

// RaftPath is where Raft keeps its files.
func (d *Dir) RaftPath() string { return filepath.Join(d.path, raftName) }

// ResetRaft starts empty Raft state under a new identity, so that a node never
// votes under a name whose votes it has forgotten.
func (d *Dir) ResetRaft(generation uint64) error {
	if err := d.WipeRaft(); err != nil {
		return err
	}
	if err := os.Mkdir(d.RaftPath(), 0o700); err != nil {
		return err
	}
	return d.update(func(s *State) { s.Generation, s.RaftID = generation, uuid.NewString() })
}

// WipeRaft forgets the Raft state. The files go first, which frees space on a
// full disk; an identity found without them is never resumed.
func (d *Dir) WipeRaft() error {
	if err := os.RemoveAll(d.RaftPath()); err != nil || d.State().RaftID == "" {
		return err
	}
	return d.update(func(s *State) { s.Generation, s.RaftID = 0, "" })
}

func (d *Dir) update(change func(*State)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	next := d.state
	change(&next)
	text, err := json.MarshalIndent(next, "", "  ")
	if err != nil {
		return err
	}
	if err := ReplaceFile(filepath.Join(d.path, stateName), append(text, '\n')); err != nil {
		return err
	}
	d.state = next
	return nil
}

// ReplaceFile writes a file durably. A reader, also after a crash, finds the old content or the new.
func ReplaceFile(path string, content []byte) error {
	draft := path + ".new"
	if err := os.WriteFile(draft, content, 0o600); err != nil {
		return err
	}
	if err := device.SyncPath(draft); err != nil {
		return err
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	return device.SyncPath(filepath.Dir(path))
}
