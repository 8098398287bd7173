// Package rpc holds what both ends of the client API must agree on, and the
// pool of connections through which clients and commands reach a cluster.
package rpc

import (
	"time"

	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	// MaxKey and MaxValue bound a row.
	MaxKey   = 1 << 10
	MaxValue = 1 << 20
	// MaxPayload bounds the ops of one request, and the results of one response.
	MaxPayload = 4 << 20
	// MaxMessage leaves room for what surrounds a payload.
	MaxMessage = MaxPayload + 64<<10
	// MaxPageRows bounds one page of a scan.
	MaxPageRows = 1000
	// MaxLanes bounds the lanes opened or closed in one call.
	MaxLanes = 256
	// MaxBlobRead bounds one read of a blob in place.
	MaxBlobRead = 1 << 20
	// BlobPiece is how much of a blob one message of a stream carries.
	BlobPiece = 255 << 10

	// Window is how much a stream may send unacknowledged. A fixed window
	// spares the pings with which gRPC would otherwise measure the link.
	Window = 2 << 20
	// ConnWindow is the same for a whole connection.
	ConnWindow = 4 * Window

	// Heartbeat is the time between a node's answers to WatchNodes.
	Heartbeat = 500 * time.Millisecond
	// Silence is how long either end bears hearing nothing from the other.
	Silence = 4 * time.Second

	// ClusterHeader names the cluster that a call is meant for.
	ClusterHeader = "tarn-cluster"

	// framing is at least what the tags, lengths and numbers of one op, result
	// or row take when encoded.
	framing = 48
)

// OpSize bounds the encoded size of op from above, more cheaply than encoding it.
func OpSize(op *tarnpb.Op) int {
	size := framing + len(op.Table) + len(op.Key) + len(op.Value)
	if r := op.Range; r != nil {
		size += framing + len(r.Start) + len(r.End) + len(r.Prefix)
	}
	return size
}

// RequestSize is OpSize for a whole request.
func RequestSize(request *tarnpb.Request) int {
	size := 2 * framing
	for _, op := range request.Ops {
		size += OpSize(op)
	}
	return size
}

// RowSize is OpSize for a row.
func RowSize(row *tarnpb.Row) int { return framing + len(row.Key) + len(row.Value) }

// ResultSize is OpSize for a result.
func ResultSize(result *tarnpb.Result) int {
	size := framing + len(result.Value)
	for _, row := range result.Rows {
		size += RowSize(row)
	}
	return size
}

// ResponseSize is OpSize for a whole response.
func ResponseSize(response *tarnpb.Response) int {
	size := framing + len(response.Failure.GetMessage())
	for _, result := range response.Results {
		size += ResultSize(result)
	}
	return size
}

// Writes reports whether op needs a transaction that may write.
func Writes(op *tarnpb.Op) bool {
	switch op.Kind {
	case tarnpb.Op_PUT, tarnpb.Op_DELETE, tarnpb.Op_ADD, tarnpb.Op_CREATE_TABLE, tarnpb.Op_DROP_TABLE, tarnpb.Op_INTEND, tarnpb.Op_LOCK:
		return true
	}
	return op.ForUpdate
}

// HasKey reports whether op is about one row.
func HasKey(op *tarnpb.Op) bool {
	switch op.Kind {
	case tarnpb.Op_GET, tarnpb.Op_PUT, tarnpb.Op_DELETE, tarnpb.Op_ADD, tarnpb.Op_IF_VERSION, tarnpb.Op_IF_VALUE,
		tarnpb.Op_VALIDATE, tarnpb.Op_READ_DONE, tarnpb.Op_INTEND, tarnpb.Op_LOCK:
		return true
	}
	return false
}
