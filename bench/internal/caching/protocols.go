package caching

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/option"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/progress"
)

// Kwon's workload, with a row for each of its pages.
const (
	workloadRows = 1000
	minAccesses  = 16
	maxAccesses  = 24
	hotShare     = 0.8
	sharedHot    = 250 // rows, under highCon
	ownHot       = 40  // rows of each client, under hotCold
	// warmupTxns is enough for a client to fill its cache.
	warmupTxns = 40
)

// The workloads.
const (
	uniform = "uniform" // all rows alike
	highCon = "highcon" // all clients share one hot set
	hotCold = "hotcold" // each client has its own
)

// protocols names each client.Protocol.
var protocols = []string{client.DeferredLocking: "dl", client.C2PL: "c2pl", client.AOCC: "aocc", client.O2PL: "o2pl"}

// Run is one protocol under one workload. Each client has one transaction at a time.
type Run struct {
	Setup      `json:"-"`
	Protocol   string        `json:"protocol"`
	Workload   string        `json:"workload"`
	Clients    int           `json:"clients"`
	UpdateProb float64       `json:"update_prob"`
	Txns       int           `json:"txns"`
	Interval   time.Duration `json:"-"`

	Aborts   uint64  `json:"aborts"`
	TPS      float64 `json:"tps"`
	Messages uint64  `json:"messages"`
	CacheHit float64 `json:"cache_hit"`
}

// Check refuses settings that cannot be run.
func (r *Run) Check() error {
	return cmp.Or(
		r.check(),
		option.OneOf("protocol", r.Protocol, protocols...),
		option.OneOf("workload", r.Workload, uniform, highCon, hotCold),
		option.Within("clients", r.Clients, 1, workloadRows/ownHot),
		option.Within("update-prob", r.UpdateProb, 0, 1),
		option.Within("txns", r.Txns, 1, 1e9),
		option.Within("interval (in seconds)", r.Interval.Seconds(), 0.001, 3600),
	)
}

// Measure fills in the results. It fails if the rows afterwards differ from the updates that were acknowledged.
func (r *Run) Measure(ctx context.Context, bar *progress.Bar) error {
	keys := makeKeys(workloadRows, 100)
	return withLab(ctx, r.Setup, keys, func(l *lab) error {
		d := driver{Run: r, lab: l, keys: keys}
		if err := d.connect(ctx); err != nil {
			return err
		}
		if err := d.drive(ctx, warmupTxns*r.Clients, nil); err != nil {
			return err
		}
		before, began := total(d.clients), time.Now()
		if err := d.drive(ctx, r.Txns, bar); err != nil {
			return err
		}
		elapsed, after := time.Since(began), total(d.clients)
		hits, misses := after.Hits-before.Hits, after.Misses-before.Misses
		r.Aborts, r.Messages = after.Aborts-before.Aborts, after.Messages-before.Messages
		r.TPS, r.CacheHit = float64(r.Txns)/elapsed.Seconds(), float64(hits)/float64(hits+misses)
		return d.audit(ctx)
	})
}

// driver runs the clients of one Run.
type driver struct {
	*Run
	lab     *lab
	keys    [][]byte
	clients []*client.Client
	randoms []*rand.Rand  // one for each client
	updates atomic.Uint64 // acknowledged
}

func (d *driver) connect(ctx context.Context) error {
	cachedRows := workloadRows / 4
	if d.Workload == hotCold {
		cachedRows = workloadRows / 10
	}
	cache := &client.RowCacheOptions{
		Size: int64(cachedRows * (d.RowSize + rowOverhead)), Interval: d.Interval,
		Protocol: client.Protocol(slices.Index(protocols, d.Protocol)),
	}
	for i := range d.Clients {
		addr := d.lab.nodes[i%d.Nodes].ClientAddr()
		if d.Delay > 0 || d.Mbits > 0 {
			addr = d.lab.links[i%d.Nodes].Addr()
		}
		c, err := d.lab.dial(ctx, addr, cache)
		if err != nil {
			return err
		}
		// This read makes the table cacheable while no transaction has it open.
		if _, err := c.GetCached(ctx, tableName, d.keys[0], 0); err != nil {
			return err
		}
		d.clients = append(d.clients, c)
		d.randoms = append(d.randoms, rand.New(rand.NewPCG(d.Seed, uint64(i))))
	}
	return nil
}

func (d *driver) drive(ctx context.Context, txns int, bar *progress.Bar) error {
	var begun atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for i := range d.clients {
		group.Go(func() error {
			for begun.Add(1) <= int64(txns) {
				if err := d.transact(ctx, i); err != nil {
					return err
				}
				bar.Add(1)
			}
			return nil
		})
	}
	return group.Wait()
}

// pick draws the row of one access by client i.
func (d *driver) pick(i int) int {
	random, first, hot := d.randoms[i], 0, sharedHot
	switch d.Workload {
	case uniform:
		return random.IntN(workloadRows)
	case hotCold:
		first, hot = i*ownHot, ownHot
	}
	if random.Float64() < hotShare {
		return first + random.IntN(hot)
	}
	return (first + hot + random.IntN(workloadRows-hot)) % workloadRows
}

// draw returns the rows of client i's next transaction, and those of them that it updates.
func (d *driver) draw(i int) (rows, updated []int) {
	random := d.randoms[i]
	count := minAccesses + random.IntN(maxAccesses-minAccesses+1)
	for len(rows) < count {
		row := d.pick(i)
		if slices.Contains(rows, row) {
			continue
		}
		rows = append(rows, row)
		if random.Float64() < d.UpdateProb {
			updated = append(updated, row)
		}
	}
	return rows, updated
}

func (d *driver) transact(ctx context.Context, i int) error {
	rows, updated := d.draw(i)
	err := d.clients[i].Update(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(tableName)
		if err != nil {
			return err
		}
		for _, row := range rows {
			value, err := table.Get(d.keys[row])
			if err == nil && slices.Contains(updated, row) {
				err = table.Put(d.keys[row], d.lab.row(countOf(value)+1))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		d.updates.Add(uint64(len(updated)))
	}
	return err
}

// audit compares the sum of all counters with the acknowledged updates.
func (d *driver) audit(ctx context.Context) error {
	var sum uint64
	err := d.lab.direct.View(ctx, func(tx *client.Tx) error {
		sum = 0 // the transaction may be run again
		table, err := tx.Table(tableName)
		if err != nil {
			return err
		}
		return table.Scan(client.Range{}, func(_, value []byte) bool {
			sum += countOf(value)
			return true
		})
	})
	if err == nil && sum != d.updates.Load() {
		return fmt.Errorf("the rows show %d updates, but %d were acknowledged", sum, d.updates.Load())
	}
	return err
}
