// Package node runs a Tarn node inside a program.
//
// Several programs, on one host or many, open the same volume. Each then reads
// and writes all of the data in serializable, durable transactions, from its
// own memory where it can.
//
// [Format] makes a volume, and [Open] joins its cluster as a [Node].
// [Node.Update] and [Node.View] run a function in a [Tx], through which it
// reaches a [Table] of ordered keys or a file of fixed-size [Records].
//
// Large objects lie outside transactions. [Node.PutBlob] and [Node.GetBlob]
// stream them whole, and a [Blob] reads and writes one in place.
package node

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/record"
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
	// ClientAddr, if given, is the HOST:PORT for package client and the tarn command.
	ClientAddr string
	// HTTPAddr, if given, is the HOST:PORT for metrics, health and the status page.
	HTTPAddr string
	// NBDAddr, if given, is the HOST:PORT or Unix socket where blobs are exported as disks.
	NBDAddr string

	// PoolSize is the buffer pool's size in bytes. The default is 256 MiB.
	PoolSize int64
	// Policy is "lru", "dpl", "lpl", "1-lru", "1-dpl" (the default) or "adaptive".
	Policy string
	// Local lists the records that this node uses more than others do.
	Local []Region
	// LockTimeout bounds a transaction's wait for one lock. The default is 10 s.
	LockTimeout time.Duration

	// Coherency is "ro-aries" (the default) or "aries-sd". The node that starts
	// the cluster sets it for all.
	Coherency string
	// DisableLockCaching makes every lock cost a message, as in Cho's paper. The
	// node that starts the cluster sets it for all.
	DisableLockCaching bool

	// TLS is a node's directory from `tarn certs`. Empty means clear text.
	TLS string
	// Insecure lets a node without TLS listen beyond loopback.
	Insecure bool
	// Logger hears what the node does. The default is silence.
	Logger *slog.Logger
}

// Region is the records First to Last, inclusive, of a record file. The
// policies "lpl", "1-lru" and "1-dpl" favour the pages of a node's own regions.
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

// SetPolicy changes Options.Policy while the node runs. The cached pages stay.
func (n *Node) SetPolicy(ctx context.Context, name string) error {
	return n.host.Retune(ctx, admin.Tuning{Policy: cmp.Or(name, host.DefaultPolicy)})
}

// SetPoolSize changes Options.PoolSize while the node runs. It returns once the
// pages that no longer fit have been evicted, which goes on if ctx ends first.
func (n *Node) SetPoolSize(ctx context.Context, size int64) error {
	return n.host.Retune(ctx, admin.Tuning{PoolSize: cmp.Or(size, host.DefaultPoolSize)})
}

// Outcome takes an error that matches ErrOutcomeUnknown, and finds out whether
// that transaction committed.
func (n *Node) Outcome(ctx context.Context, err error) (committed bool, _ error) {
	return n.host.Outcome(ctx, err)
}
