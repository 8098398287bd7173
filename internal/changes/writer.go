// Package changes logs which rows of watched tables have changed, for the sake
// of client caches.
//
// The log is rows in system tables, written by the very transactions that it
// describes. So it is as durable and as serializable as they are: whoever reads
// it, on any node and after any failure, sees every commit that had finished.
//
// Each slot has its own tables, so that writers on different nodes share no
// page, and several lanes, so that those on one node seldom share a lock. A
// lane's head row has its count of changes and the chunk being filled. Full
// chunks go into a ring.
package changes

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/table"
)

const (
	chunkChanges = 24
	ringChunks   = 256
	changeSize   = 16
	chunkSize    = 8 + chunkChanges*changeSize
	// maxListed is the most rows that a transaction logs. One that changes more logs rowid.All.
	maxListed = 4096
)

// chunk is the value of a head or of a row of the ring: the lane's count after
// the chunk's last change, and then change n at place n%chunkChanges.
type chunk []byte

func (c chunk) count() uint64 { return binary.LittleEndian.Uint64(c) }

func (c chunk) change(n uint64) rowid.Change {
	at := c[8+n%chunkChanges*changeSize:]
	return rowid.Change{Row: rowid.ID(binary.LittleEndian.Uint64(at)), Outdated: binary.LittleEndian.Uint64(at[8:])}
}

func (c chunk) add(change rowid.Change) {
	at := c[8+c.count()%chunkChanges*changeSize:]
	binary.LittleEndian.PutUint64(at, uint64(change.Row))
	binary.LittleEndian.PutUint64(at[8:], change.Outdated)
	binary.LittleEndian.PutUint64(c, c.count()+1)
}

func headsTable(slot int) string { return fmt.Sprintf("change-heads/%d", slot) }
func ringTable(slot int) string  { return fmt.Sprintf("change-ring/%d", slot) }

// ringKey is where the chunk that has change n of a lane goes.
func ringKey(lane int, n uint64) []byte {
	return binary.BigEndian.AppendUint16([]byte{byte(lane)}, uint16(n/chunkChanges%ringChunks))
}

// Of returns what a transaction is about to change in watched tables.
func Of(tx *table.Tx) (changed []rowid.Change) {
	for write := range tx.Changes() {
		if !write.Watched {
			continue
		}
		if write.Key == nil || len(changed) == maxListed {
			return []rowid.Change{{Row: rowid.All, Outdated: rowid.AnyVersion}}
		}
		changed = append(changed, rowid.Change{Row: rowid.Of(write.Table, write.Key), Outdated: write.Replaced})
	}
	return changed
}

// Writer appends to the log. Its zero value is ready.
type Writer struct{ turn atomic.Uint32 }

// Append logs changes as part of tx.
func (w *Writer) Append(tx *table.Tx, changed []rowid.Change) error {
	lane := int(w.turn.Add(1) % rowid.Lanes)
	heads, err := tx.SystemTable(headsTable(tx.Slot()))
	if err != nil {
		return err
	}
	var head chunk
	if head, _, err = heads.GetForUpdate([]byte{byte(lane)}); errors.Is(err, errs.ErrNotFound) {
		head = make(chunk, chunkSize)
	} else if err != nil {
		return err
	}
	for _, change := range changed {
		head.add(change)
		if head.count()%chunkChanges == 0 {
			if err := putInRing(tx, lane, head); err != nil {
				return err
			}
		}
	}
	return heads.Put([]byte{byte(lane)}, head)
}

// putInRing keeps a full chunk. On a full volume the log forgets it, rather
// than keep rows from being deleted.
func putInRing(tx *table.Tx, lane int, full chunk) error {
	ring, err := tx.OptionalTable(ringTable(tx.Slot()))
	if ring == nil {
		return err
	}
	return ring.Put(ringKey(lane, full.count()-1), full)
}
