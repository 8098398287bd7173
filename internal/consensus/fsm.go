package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"
)

// fsm adapts the Machine. An entry that it cannot apply ends the replica,
// whose state would differ from the others' from then on.
type fsm struct{ *Replica }

func (f fsm) Apply(entry *raft.Log) any {
	if err := f.machine.Apply(entry.Data); err != nil {
		f.fail(fmt.Errorf("apply Raft entry %d: %w", entry.Index, err))
		return err
	}
	f.applied.Store(entry.Index)
	return nil
}

func (f fsm) Snapshot() (raft.FSMSnapshot, error) {
	return snapshot{f.applied.Load(), f.machine.Snapshot()}, nil
}

func (f fsm) Restore(source io.ReadCloser) error {
	var applied uint64
	err := binary.Read(source, binary.LittleEndian, &applied)
	state, readErr := io.ReadAll(source)
	if err := errors.Join(err, readErr); err != nil {
		return err
	}
	if err := f.machine.Restore(state); err != nil {
		return err
	}
	f.applied.Store(applied)
	return nil
}

type snapshot struct {
	applied uint64
	state   []byte
}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := binary.Write(sink, binary.LittleEndian, s.applied); err != nil {
		return err
	}
	_, err := sink.Write(s.state)
	return err // Raft closes or cancels the sink
}

func (snapshot) Release() {}
