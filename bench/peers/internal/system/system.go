// Package system starts Tarn and its peers on loopback, and gives them one face.
package system

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

// System is a running store with one table. Every write is durable when its
// call returns. A route picks the node, in a system whose nodes are all alike.
type System interface {
	// Transact reads the counters that t names, and adds one to those that it updates.
	Transact(ctx context.Context, t workload.Txn) error
	Get(ctx context.Context, route int, key []byte) ([]byte, error)
	Put(ctx context.Context, route int, key, value []byte) error
	// Scan visits up to limit rows in key order.
	Scan(ctx context.Context, route int, from []byte, limit int, visit Visitor) error
	// Audit visits every row in key order. Only Close may follow it.
	Audit(ctx context.Context, visit Visitor) error
	Close() error
}

// Visitor sees a row, which is valid only during the call.
type Visitor func(key, value []byte)

// atMost stops a scan after limit rows.
func atMost(limit int, visit Visitor) func(key, value []byte) bool {
	return func(key, value []byte) bool {
		visit(key, value)
		limit--
		return limit > 0
	}
}

// Row is a key and its value.
type Row struct{ Key, Value []byte }

// Config describes a system and what it holds at the start.
type Config struct {
	Dir      string          // empty, and the system's own
	Batches  iter.Seq[[]Row] // in key order
	Rows     int
	Counters bool // keys and values are 8-byte integers, for Transact

	// Cache is the bytes of a cache that holds all the data. Scarce asks for a
	// tenth of the system's own data in its place.
	Cache  int64
	Scarce bool
	// Workers, for Tarn's processes, replaces the three nodes by that many and a
	// leader that runs no transactions.
	Workers int
	// Connections is the size of each of PostgreSQL's pools. Sharing a few is faster than a backend for each client.
	Connections int
}

// cache returns the cache's size for a system that stores a counter in rowSize bytes.
func (c Config) cache(rowSize int) int64 {
	if c.Scarce {
		return int64(c.Rows*rowSize) / 10
	}
	return c.Cache
}

// The systems.
const (
	Tarn              = "tarn"
	Embedded          = "tarn-embedded"
	Embedded3         = "tarn-embedded-3"
	Trio              = "tarn-trio"
	Postgres          = "postgres"
	PostgresPipelined = "postgres-pipelined"
	PostgresFunction  = "postgres-function"
	Etcd              = "etcd"
	Bbolt             = "bbolt"
	Pebble            = "pebble"
)

// Names lists the systems.
var Names = []string{Tarn, Postgres, PostgresPipelined, PostgresFunction, Etcd, Embedded, Embedded3, Trio, Bbolt, Pebble}

// Start starts a system and loads it.
func Start(ctx context.Context, name string, c Config) (System, error) {
	var s interface {
		System
		start(context.Context, Config) error
	}
	switch name {
	case Tarn:
		s = new(cluster)
	case Embedded:
		s = &embedded{count: 1}
	case Embedded3:
		s = &embedded{count: 3}
	case Trio:
		s = new(trio)
	case Postgres:
		s = &postgres{form: asOneStatement}
	case PostgresPipelined:
		s = &postgres{form: asPipeline}
	case PostgresFunction:
		s = &postgres{form: asFunction}
	case Etcd:
		s = new(etcd)
	case Bbolt:
		s = new(boltDB)
	case Pebble:
		s = new(pebbleDB)
	default:
		return nil, fmt.Errorf("unknown system %q", name)
	}
	if err := s.start(ctx, c); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

const tableName = "bench"

var errMissing = errors.New("a row is missing")

// RowNumber returns the key of the counter that an access names.
func RowNumber(a workload.Access) uint64 { return a.Page*workload.RecordsPerPage + uint64(a.Record) }

// AccessTo returns a read of the counter of that number.
func AccessTo(row int) workload.Access {
	return workload.Access{Page: uint64(row / workload.RecordsPerPage), Record: row % workload.RecordsPerPage}
}

func encode(into []byte, n uint64) []byte { return binary.BigEndian.AppendUint64(into[:0], n) }

// plusOne encodes the counter that follows value.
func plusOne(into, value []byte) []byte { return encode(into, binary.BigEndian.Uint64(value)+1) }

// auditByScans is Audit for a system that limits the size of an answer.
func auditByScans(ctx context.Context, s System, rowsPerScan int, visit Visitor) error {
	for from := []byte{0}; ; {
		var last []byte
		err := s.Scan(ctx, 0, from, rowsPerScan, func(key, value []byte) {
			last = append(last[:0], key...)
			visit(key, value)
		})
		if err != nil || last == nil {
			return err
		}
		from = append(slices.Clip(last), 0)
	}
}
