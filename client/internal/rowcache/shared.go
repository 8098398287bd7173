package rowcache

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/tarn-db/tarn/internal/rowid"
)

// shared is a shelf in a mapped file: a hash index over a circular log of
// records, in which new records overwrite the oldest.
//
// Readers take no lock. They copy a record and check its sum, which covers its
// position, so one that is being overwritten is a miss. A writer holds a file
// lock, which the kernel frees if it dies, and publishes a finished record with
// one store. So there is no moment at which its death does harm.
type shared struct {
	*file
	buckets []bucket
	log     []byte
}

// bucket holds links: a tag from the row's ID, and the position of its record in
// units of recordAlign. Positions only rise, and start above 0.
type bucket [8]atomic.Uint64

const (
	tagBits     = 12
	recordAlign = 8
	// bytesPerBucket leaves the index half empty when rows are small.
	bytesPerBucket = 256
)

// Where a record's fields lie. It starts with a sum of all the rest, and the
// value, the key and the table's name follow the header.
const (
	positionAt   = 8
	idAt         = 16
	versionAt    = 24
	valueLenAt   = 32
	keyLenAt     = 36
	tableLenAt   = 38
	recordHeader = 40
)

var le = binary.LittleEndian

func (s *shared) bucketOf(id rowid.ID) (b *bucket, tag uint64) {
	const odd = 0x9e3779b97f4a7c15
	hash := spread(id) * odd
	return &s.buckets[hash>>16%uint64(len(s.buckets))], hash >> (64 - tagBits)
}

func positionOf(link uint64) uint64 { return link >> tagBits * recordAlign }

// oldest returns the lowest position whose record may be used.
func (s *shared) oldest() uint64 {
	end := s.header.end.Load()
	return max(s.header.floor.Load(), end-min(end, uint64(len(s.log))), recordAlign)
}

// record returns the log from a position on. Only a writer can rely on what is there.
func (s *shared) record(position uint64) []byte {
	if record := s.log[position%uint64(len(s.log)):]; position >= s.oldest() && len(record) >= recordHeader {
		return record
	}
	return nil
}

// find returns the link to a row and its record, or a nil link.
func (s *shared) find(id rowid.ID) (link *atomic.Uint64, position uint64, record []byte) {
	b, tag := s.bucketOf(id)
	for i := range b {
		if value := b[i].Load(); value%(1<<tagBits) == tag {
			position = positionOf(value)
			if record = s.record(position); record != nil && rowid.ID(le.Uint64(record[idAt:])) == id {
				return &b[i], position, record
			}
		}
	}
	return nil, 0, nil
}

func encodeRecord(record []byte, position uint64, id rowid.ID, row Row) {
	le.PutUint64(record[positionAt:], position)
	le.PutUint64(record[idAt:], uint64(id))
	le.PutUint64(record[versionAt:], row.Version)
	le.PutUint32(record[valueLenAt:], uint32(len(row.Value)))
	le.PutUint16(record[keyLenAt:], uint16(len(row.Key)))
	le.PutUint16(record[tableLenAt:], uint16(len(row.Table)))
	at := recordHeader
	at += copy(record[at:], row.Value)
	at += copy(record[at:], row.Key)
	copy(record[at:], row.Table)
	le.PutUint64(record, xxhash.Sum64(record[positionAt:]))
}

func recordSize(header []byte) int {
	return recordHeader + int(le.Uint32(header[valueLenAt:])) + int(le.Uint16(header[keyLenAt:])) + int(le.Uint16(header[tableLenAt:]))
}

func (s *shared) get(id rowid.ID) (Row, bool) {
	link, position, record := s.find(id)
	if link == nil {
		return Row{}, false
	}
	size := recordSize(record)
	if size > len(record) {
		return Row{}, false
	}
	record = append(make([]byte, 0, size), record[:size]...) // before the check, since a writer may be at it
	if le.Uint64(record) != xxhash.Sum64(record[positionAt:]) || le.Uint64(record[positionAt:]) != position {
		return Row{}, false
	}
	valueEnd := recordHeader + int(le.Uint32(record[valueLenAt:]))
	keyEnd := valueEnd + int(le.Uint16(record[keyLenAt:]))
	return Row{
		Value: record[recordHeader:valueEnd:valueEnd], Key: record[valueEnd:keyEnd], Table: string(record[keyEnd:]),
		Version: le.Uint64(record[versionAt:]),
		aging:   s.header.end.Load()-position > uint64(len(s.log))/4*3,
	}, true
}

func (s *shared) version(id rowid.ID) (uint64, bool) {
	if link, _, record := s.find(id); link != nil {
		return le.Uint64(record[versionAt:]), true
	}
	return 0, false
}

func (s *shared) put(id rowid.ID, row Row) {
	s.remove(id)
	size := recordHeader + len(row.Value) + len(row.Key) + len(row.Table)
	if size > len(s.log)/4 {
		return
	}
	position, capacity := max(s.header.end.Load(), recordAlign), uint64(len(s.log))
	if left := capacity - position%capacity; left < uint64(size) {
		position += left // a record does not wrap round
	}
	s.header.end.Store(position + uint64(size+recordAlign-1)/recordAlign*recordAlign)

	encodeRecord(s.log[position%capacity:][:size], position, id, row)

	// The lowest link is unused, or else the oldest.
	b, tag := s.bucketOf(id)
	victim := &b[0]
	for i := range b {
		if b[i].Load() < victim.Load() {
			victim = &b[i]
		}
	}
	victim.Store(position/recordAlign<<tagBits | tag)
}

func (s *shared) remove(id rowid.ID) {
	if link, _, _ := s.find(id); link != nil {
		link.Store(0)
	}
}

func (s *shared) ids() (ids []rowid.ID) {
	for b := range s.buckets {
		for i := range s.buckets[b] {
			if record := s.record(positionOf(s.buckets[b][i].Load())); record != nil {
				ids = append(ids, rowid.ID(le.Uint64(record[idAt:])))
			}
		}
	}
	return ids
}

func (s *shared) clear() { s.header.floor.Store(s.header.end.Load()) }
