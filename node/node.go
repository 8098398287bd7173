// Package node runs a Tarn node inside a program.
//
// Several programs, on one host or many, open the same volume. Each then reads
// and writes all of the data in serializable, durable transactions, from its
// own memory where it can.
//
// Format makes a volume, and Open joins its cluster. Update and View run a
// function in a Tx, through which it reaches a Table of ordered keys or a file
// of fixed-size Records.
package node

import (
	"context"
	"log/slog"
	"time"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/stats"
)

// Options describe a node. Only Volume and Dir are required.
type Options struct {
	// Volume is the path of the shared file or block device.
	Volume string
	// Dir is for this node alone. It holds no data.
	Dir string
	// Name is unique in the cluster. The default is the node's address.
	Name string

	// Listen is the HOST:PORT for other nodes. The default is a free port on
	// loopback. A fixed port lets the cluster restart sooner after a crash.
	Listen string
	// Advertise is where other nodes reach Listen, if that differs.
	Advertise string
	// Join names other nodes. Those that run now are also found through the volume.
	Join []string
	// ClientAddr, HTTPAddr and NBDAddr serve package client, metrics and health,
	// and blobs as disks. Each is off unless it is given.
	ClientAddr, HTTPAddr, NBDAddr string

	// PoolSize is the buffer pool's size in bytes. The default is 256 MiB.
	PoolSize int64
	// Policy is "lru", "dpl", "lpl", "1-lru", "1-dpl" (the default) or "adaptive".
	Policy string
	// Local lists the records that this node uses more than others do.
	Local []Region
	// LockTimeout bounds a transaction's wait for one lock.
	LockTimeout time.Duration

	// Coherency is "ro-aries" (the default) or "aries-sd". Like
	// DisableLockCaching, it is set for all by the node that starts the cluster.
	Coherency          string
	DisableLockCaching bool

	// TLS is a node's directory from `tarn certs`. Without it a node listens
	// only on loopback, unless Insecure is set.
	TLS      string
	Insecure bool
	// Logger hears what the node does. The default is silence.
	Logger *slog.Logger
}

// Region is the records First to Last, inclusive, of a record file.
type Region struct {
	File        string
	First, Last uint64
}

// Node is a member of a cluster. It is safe for concurrent use. If it is
// expelled or its disk fails, it joins again by itself.
type Node struct{ host *host.Host }

// Open starts a node and waits until it serves. The context bounds only that wait.
func Open(ctx context.Context, o Options) (*Node, error) {
	config := host.Config{
		Volume: o.Volume, Dir: o.Dir, Name: o.Name,
		Listen: o.Listen, Advertise: o.Advertise, Join: o.Join,
		ClientAddr: o.ClientAddr, HTTPAddr: o.HTTPAddr, NBDAddr: o.NBDAddr,
		PoolSize: o.PoolSize, Policy: o.Policy, LockTimeout: o.LockTimeout,
		Coherency: o.Coherency, DisableLockCaching: o.DisableLockCaching,
		TLSDir: o.TLS, Insecure: o.Insecure, Logger: o.Logger,
	}
	for _, region := range o.Local {
		config.Local = append(config.Local, record.Region(region))
	}
	h, err := host.Start(config)
	if err != nil {
		return nil, err
	}
	if err := h.Ready(ctx); err != nil {
		h.Kill()
		return nil, err
	}
	return &Node{h}, nil
}

// Close lets open transactions finish and leaves the cluster. An error means
// that the node stopped without leaving; no commit is lost by that.
func (n *Node) Close() error { return n.host.Close() }

// Addr returns the address by which other nodes join this one.
func (n *Node) Addr() string { return n.host.Addr() }

// SetPolicy changes the replacement policy. The cached pages stay.
func (n *Node) SetPolicy(ctx context.Context, name string) error {
	if name == "" {
		name = host.DefaultPolicy
	}
	return n.host.Retune(ctx, admin.Tuning{Policy: name})
}

// SetPoolSize changes the pool's size in bytes. It returns once the pages that
// no longer fit have been evicted, which goes on if ctx ends first.
func (n *Node) SetPoolSize(ctx context.Context, size int64) error {
	if size == 0 {
		size = host.DefaultPoolSize
	}
	return n.host.Retune(ctx, admin.Tuning{PoolSize: size})
}

// Outcome takes an error that matches ErrOutcomeUnknown, and finds out whether
// that transaction committed.
func (n *Node) Outcome(ctx context.Context, err error) (committed bool, _ error) {
	return n.host.Outcome(ctx, err)
}

// Stats count a node's work since Open.
type Stats struct {
	// Each access to a record is one of these three.
	LocalHits, RemoteHits, Misses uint64
	// These count data pages, without log and double-write traffic.
	DiskReads, DiskWrites uint64
	Commits, Aborts       uint64
	Messages              uint64
}

// Stats returns the counts so far.
func (n *Node) Stats() Stats {
	c := n.host.Stats().Snapshot().Counts
	return Stats{
		LocalHits: c[stats.LocalHits], RemoteHits: c[stats.RemoteHits], Misses: c[stats.Misses],
		DiskReads: c[stats.DiskReads], DiskWrites: c[stats.DiskWrites],
		Commits: c[stats.Commits], Aborts: c[stats.Aborts], Messages: c[stats.Messages],
	}
}
