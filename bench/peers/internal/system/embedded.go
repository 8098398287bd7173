package system

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/node"
)

const (
	// tarnRowSize is what a counter takes of a loaded table's pages.
	tarnRowSize  = 33
	smallestPool = size.MiB
)

// embedded is Tarn nodes in this process, used through package node.
type embedded struct {
	count int
	nodes []*node.Node
	https []string
}

func (e *embedded) start(ctx context.Context, c Config) error {
	if err := loadVolume(ctx, c, 0); err != nil {
		return err
	}
	for range e.count {
		if err := e.open(ctx, c, node.Options{PoolSize: poolSize(c, e.count)}); err != nil {
			return err
		}
	}
	return preheat(ctx, e, c, e.count)
}

// poolSize gives each node an ample cache, or its share of a scarce one.
func poolSize(c Config, nodes int) int64 {
	if c.Scarce {
		return max(c.cache(tarnRowSize)/int64(nodes), smallestPool)
	}
	return c.Cache
}

func volumePath(c Config) string { return filepath.Join(c.Dir, "volume") }

// open adds a node.
func (e *embedded) open(ctx context.Context, c Config, o node.Options) (err error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if o.Dir, err = os.MkdirTemp(c.Dir, "node"); err != nil {
		return err
	}
	o.Volume, o.HTTPAddr = volumePath(c), freeAddr()
	n, err := node.Open(ctx, o)
	if err == nil {
		e.nodes, e.https = append(e.nodes, n), append(e.https, o.HTTPAddr)
	}
	return err
}

// withLoneNode runs a node on a volume that no other uses.
func withLoneNode(ctx context.Context, c Config, use func(*embedded) error) error {
	var lone embedded
	if err := lone.open(ctx, c, node.Options{}); err != nil {
		return err
	}
	return errors.Join(use(&lone), lone.Close())
}

// loadVolume makes a volume that holds the rows.
func loadVolume(ctx context.Context, c Config, slots int) error {
	if err := node.Format(ctx, volumePath(c), node.FormatOptions{Slots: slots}); err != nil {
		return err
	}
	return withLoneNode(ctx, c, func(lone *embedded) error {
		for batch := range c.Batches {
			err := lone.nodes[0].Update(ctx, func(tx *node.Tx) error {
				table, err := tx.EnsureTable(tableName)
				for i := 0; i < len(batch) && err == nil; i++ {
					err = table.Put(batch[i].Key, batch[i].Value)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// preheat has each of the nodes read every page of counters, if they fit its pool.
func preheat(ctx context.Context, s System, c Config, nodes int) error {
	if !c.Counters || c.Scarce {
		return nil
	}
	const stride, rowsPerTxn, width = workload.RecordsPerPage / 2, 64, 16
	var accesses []workload.Access
	for row := 0; row < c.Rows; row += stride {
		accesses = append(accesses, AccessTo(row))
	}
	for route := range nodes {
		readers, ctx := errgroup.WithContext(ctx)
		readers.SetLimit(width)
		for some := range slices.Chunk(accesses, rowsPerTxn) {
			readers.Go(func() error { return s.Transact(ctx, workload.Txn{Node: route, Accesses: some}) })
		}
		if err := readers.Wait(); err != nil {
			return fmt.Errorf("filling the pools: %w", err)
		}
	}
	return nil
}

// run runs fn on the table, and again if a commit that was in doubt did not happen.
func (e *embedded) run(ctx context.Context, route int, writes bool, fn func(*node.Table) error) error {
	n := e.nodes[route%len(e.nodes)]
	onTable := func(tx *node.Tx) error {
		table, err := tx.Table(tableName)
		if err != nil {
			return err
		}
		return fn(table)
	}
	if !writes {
		return n.View(ctx, onTable)
	}
	for {
		err := n.Update(ctx, onTable)
		if !errors.Is(err, node.ErrOutcomeUnknown) {
			return err
		}
		if committed, err := n.Outcome(ctx, err); committed || err != nil {
			return err
		}
	}
}

func (e *embedded) Transact(ctx context.Context, t workload.Txn) error {
	return e.run(ctx, t.Node, t.Updates(), func(table *node.Table) (err error) {
		key := make([]byte, 8)
		var value []byte
		for i := 0; i < len(t.Accesses) && err == nil; i++ {
			if encode(key, RowNumber(t.Accesses[i])); !t.Accesses[i].Update {
				_, err = table.Get(key)
			} else if value, err = table.GetForUpdate(key); err == nil {
				err = table.Put(key, plusOne(value, value))
			}
		}
		return err
	})
}

func (e *embedded) Get(ctx context.Context, route int, key []byte) (value []byte, err error) {
	err = e.run(ctx, route, false, func(table *node.Table) (err error) {
		value, err = table.Get(key)
		return err
	})
	return value, err
}

func (e *embedded) Put(ctx context.Context, route int, key, value []byte) error {
	return e.run(ctx, route, true, func(table *node.Table) error { return table.Put(key, value) })
}

func (e *embedded) Scan(ctx context.Context, route int, from []byte, limit int, visit Visitor) error {
	return e.run(ctx, route, false, func(table *node.Table) error {
		return table.Scan(node.Range{Start: from, Limit: limit}, visit.toTheEnd)
	})
}

// toTheEnd visits a row and lets the scan go on.
func (visit Visitor) toTheEnd(key, value []byte) (more bool) {
	visit(key, value)
	return true
}

func (e *embedded) Audit(ctx context.Context, visit Visitor) error {
	return auditByScans(ctx, e, math.MaxUint16, visit)
}

func (e *embedded) Close() (err error) {
	for _, n := range slices.Backward(e.nodes) {
		err = errors.Join(err, n.Close())
	}
	return err
}

func (e *embedded) Usage(ctx context.Context) (Usage, error) { return scrapeAll(ctx, e.https, nil) }
