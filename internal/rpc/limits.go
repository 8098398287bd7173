// Package rpc holds what both ends of the client API must agree on, and the
// pool of connections through which clients and commands reach a cluster.
package rpc

import "time"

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
)
