// Package wal is a member's redo log, a ring of sectors in its slot.
//
// Commits are written in groups. A group starts a new block, so no block that
// holds an acknowledged commit is ever rewritten (L2), and it counts only if
// all its blocks are intact, which makes each commit atomic. A block is:
//
//	0     4         6      8             16         24      28      32
//	| CRC | version | used | incarnation | position | index | count | payload ...
//
// Incarnation and position tell a block from what an earlier lap left there.
// Index and count place it in its group. One group is in flight at a time, so
// an intact group beyond a broken one means damage, not a torn tail.
package wal

import (
	"encoding/binary"
	"fmt"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
)

const (
	blockSize       = device.Sector
	blockHeaderSize = 32
	blockPayload    = blockSize - blockHeaderSize
	blockVersion    = 1
)

type block struct {
	incarnation  volume.Incarnation
	position     volume.Position
	index, count uint32
	payload      []byte
}

func blocksFor(bytes int) int { return (bytes + blockPayload - 1) / blockPayload }

func (b block) encode(buf []byte) {
	le := binary.LittleEndian
	le.PutUint16(buf[4:], blockVersion)
	le.PutUint16(buf[6:], uint16(len(b.payload)))
	le.PutUint64(buf[8:], uint64(b.incarnation))
	le.PutUint64(buf[16:], uint64(b.position))
	le.PutUint32(buf[24:], b.index)
	le.PutUint32(buf[28:], b.count)
	end := blockHeaderSize + copy(buf[blockHeaderSize:], b.payload)
	clear(buf[end:blockSize])
	le.PutUint32(buf, page.Checksum(buf[4:end]))
}

func positionOf(buf []byte) volume.Position {
	return volume.Position(binary.LittleEndian.Uint64(buf[16:]))
}

// decodeBlock reports whether buf holds the block that incarnation i wrote at position p.
func decodeBlock(buf []byte, i volume.Incarnation, p volume.Position) (b block, found bool, err error) {
	le := binary.LittleEndian
	end := blockHeaderSize + int(le.Uint16(buf[6:]))
	if le.Uint64(buf[8:]) != uint64(i) || positionOf(buf) != p ||
		end > blockSize || le.Uint32(buf) != page.Checksum(buf[4:end]) {
		return block{}, false, nil
	}
	if version := le.Uint16(buf[4:]); version != blockVersion {
		return block{}, false, fmt.Errorf("unknown log block version %d: use a newer tarn", version)
	}
	return block{i, p, le.Uint32(buf[24:]), le.Uint32(buf[28:]), buf[blockHeaderSize:end]}, true, nil
}

// ring maps positions to a slot's log area.
type ring struct {
	offset int64
	blocks int
}

func ringOf(g volume.Geometry, slot int) ring {
	return ring{g.LogOffset(slot), int(g.LogSize / blockSize)}
}

// transfer reads or writes consecutive blocks, in two parts where they wrap.
func (r ring) transfer(io func([]byte, int64) error, buf []byte, at volume.Position) error {
	first := int(at % volume.Position(r.blocks))
	n := min(len(buf), (r.blocks-first)*blockSize)
	if err := io(buf[:n], r.offset+int64(first)*blockSize); err != nil || n == len(buf) {
		return err
	}
	return io(buf[n:], r.offset)
}
