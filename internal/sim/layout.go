package sim

import (
	"context"
	"encoding/binary"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/txn"
)

// layout is a way to keep numbered records on the volume.
type layout interface {
	pages() int
	open(*txn.Manager) store
	// check verifies a stopped volume, whose records should have those versions.
	check(s *recovery.Snapshot, newest func(record int) uint32) error
}

type store interface {
	run(ctx context.Context, writable bool, fn func(records) error) error
}

type records interface {
	prefetch([]step) error
	read(first, last int, forUpdate bool) ([]cell, error)
	write(record int, c cell) error
}

func (c cell) bytes() []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, c.version), uint32(c.writer))
}

func cellOf(b []byte) cell {
	return cell{binary.LittleEndian.Uint32(b), attemptID(binary.LittleEndian.Uint32(b[4:]))}
}

func modeOf(update bool) lock.Mode {
	if update {
		return lock.Write
	}
	return lock.Read
}
