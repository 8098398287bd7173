package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
)

// record is one append to the journal.
//
//	0     4        8        16        17
//	| CRC | length | offset | version | settings, entries ...
//
// The length counts the whole record, and the offset is its own in the file. One
// append is in flight at a time, so an intact record beyond a broken one means
// damage, not a torn tail. Records share sectors, which must be written whole or not at all.
type record struct {
	settings []setting
	entries  []entry // consecutive
}

const (
	recordHeader  = 17
	recordVersion = 1
)

var errDamaged = errors.New("the Raft log is damaged")

func (r *record) Code(c *codec.Coder) {
	codec.List(c, &r.settings)
	codec.List(c, &r.entries)
}

// setting is a value of Raft's stable store: its term, or its vote.
type setting struct {
	key   string
	value []byte
}

func (s *setting) Code(c *codec.Coder) {
	c.Text(&s.key)
	c.Bytes(&s.value)
}

func listSettings(values map[string][]byte) (list []setting) {
	for key, value := range values {
		list = append(list, setting{key, value})
	}
	return list
}

type entry raft.Log

func (e *entry) Code(c *codec.Coder) {
	codec.Int(c, &e.Index)
	codec.Int(c, &e.Term)
	codec.Int(c, &e.Type)
	c.Bytes(&e.Data)
}

// encode fills an empty buffer with the record that will lie at offset.
func (r *record) encode(buf []byte, offset int64) []byte {
	le := binary.LittleEndian
	buf = codec.Append(append(le.AppendUint64(le.AppendUint64(buf, 0), uint64(offset)), recordVersion), r)
	le.PutUint32(buf[4:], uint32(len(buf)))
	le.PutUint32(buf, page.Checksum(buf[4:]))
	return buf
}

// intactLength returns the length of the record that data begins with, or 0 if there is none.
func intactLength(data []byte, offset int64) int64 {
	le := binary.LittleEndian
	if len(data) < recordHeader || le.Uint64(data[8:]) != uint64(offset) {
		return 0
	}
	n := int64(le.Uint32(data[4:]))
	if n < recordHeader || n > int64(len(data)) || le.Uint32(data) != page.Checksum(data[4:n]) {
		return 0
	}
	return n
}

// decodeRecord returns nil unless data begins with a sound record of this version.
func decodeRecord(data []byte, offset int64) (r *record, length int64) {
	r, length = new(record), intactLength(data, offset)
	if length == 0 || data[recordHeader-1] != recordVersion || codec.Decode(data[recordHeader:length], r) != nil {
		return nil, 0
	}
	return r, length
}

// readRecords visits the records of a whole file.
func readRecords(data []byte, visit func(*record, extent)) error {
	var end int64
	for r, n := decodeRecord(data, end); r != nil; r, n = decodeRecord(data[end:], end) {
		visit(r, extent{end, n})
		end += n
	}
	if intactLength(data[end:], end) > 0 {
		return fmt.Errorf("unknown Raft log version %d: use a newer tarn", data[end+recordHeader-1])
	}
	damaged := end == 0 // the first record is flushed before the file gets its name
	for at := end; at < int64(len(data)) && !damaged; at++ {
		damaged = intactLength(data[at:], at) > 0
	}
	if damaged {
		return fmt.Errorf("%w at byte %d", errDamaged, end)
	}
	return nil
}
