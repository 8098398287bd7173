package device

import (
	"encoding/binary"
	"fmt"
	"sync"
)

// Memory is a Device that never fails and loses nothing. It stores sectors
// without their trailing zeros, so a large, thinly used volume costs little.
type Memory struct {
	size   int64
	shards [64]memoryShard
}

type memoryShard struct {
	sync.Mutex
	sectors map[int64][]byte
}

// NewMemory returns size bytes of zeros.
func NewMemory(size int64) *Memory {
	m := &Memory{size: size}
	for i := range m.shards {
		m.shards[i].sectors = map[int64][]byte{}
	}
	return m
}

// Read implements Device.
func (m *Memory) Read(p []byte, off int64) error {
	return m.eachSector(p, off, func(sectors map[int64][]byte, n int64, part []byte) {
		clear(part[copy(part, sectors[n]):])
	})
}

// Write implements Device.
func (m *Memory) Write(p []byte, off int64) error {
	return m.eachSector(p, off, func(sectors map[int64][]byte, n int64, part []byte) {
		for len(part) > 0 && binary.NativeEndian.Uint64(part[len(part)-8:]) == 0 {
			part = part[:len(part)-8]
		}
		if len(part) == 0 {
			delete(sectors, n)
		} else {
			sectors[n] = append(sectors[n][:0], part...)
		}
	})
}

// Sync implements Device.
func (m *Memory) Sync() error { return nil }

// Size implements Device.
func (m *Memory) Size() (int64, error) { return m.size, nil }

func (m *Memory) eachSector(p []byte, off int64, visit func(sectors map[int64][]byte, n int64, part []byte)) error {
	if off < 0 || off%Sector != 0 || len(p)%Sector != 0 || off+int64(len(p)) > m.size {
		return fmt.Errorf("%d bytes at %d are unaligned, or outside a device of %d", len(p), off, m.size)
	}
	for n := off / Sector; len(p) > 0; n, p = n+1, p[Sector:] {
		shard := &m.shards[n%int64(len(m.shards))]
		shard.Lock()
		visit(shard.sectors, n, p[:Sector])
		shard.Unlock()
	}
	return nil
}
