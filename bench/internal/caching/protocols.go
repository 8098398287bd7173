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

	"github.com/tarn-db/tarn/bench/internal/trial"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/progress"
)

// Kwon's workload, with a row for each of its pages.
const (
	workloadRows = 1000
	minAccesses  = 16
	maxAccesses  = 24
	hotShare     = 0.8
	sharedHot    = 250 // rows, in HIGHCON
	ownHot       = 40  // rows of each client, in HOTCOLD
	// warmupTxns is enough for a client to fill its cache.
	warmupTxns = 40
)

// Protocols and Workloads are the names that a Run accepts.
var (
	Protocols = []string{client.DeferredLocking: "dl", client.C2PL: "c2pl", client.AOCC: "aocc", client.O2PL: "o2pl"}
	Workloads = []string{"uniform", "highcon", "hotcold"}
)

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
	return cmp.Or(r.check(), trial.OneOf("protocol", r.Protocol, Protocols...), trial.OneOf("workload", r.Workload, Workloads...),
		trial.Within("clients", r.Clients, 1, workloadRows/ownHot), trial.Within("update-prob", r.UpdateProb, 0, 1),
		trial.Within("txns", r.Txns, 1, 1e9), trial.Within("interval (in seconds)", r.Interval.Seconds(), 0.001, 3600))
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

type driver struct {
	*Run
	lab     *lab
	keys    [][]byte
	clients []*client.Client
	randoms []*rand.Rand
	updates atomic.Uint64
}

func (d *driver) connect(ctx context.Context) error {
	cachedRows := workloadRows / 4
	if d.Workload == "hotcold" {
		cachedRows = workloadRows / 10
	}
	cache := &client.RowCache{
		Size: int64(cachedRows * (d.RowSize + rowOverhead)), Interval: d.Interval,
		Protocol: client.Protocol(slices.Index(Protocols, d.Protocol)),
	}
	for i := range d.Clients {
		addr := d.lab.nodes[i%d.Nodes].ClientAddr()
		if d.Delay > 0 || d.Mbits > 0 {
			addr = d.lab.links[i%d.Nodes].Addr()
		}
		c, err := d.lab.dial(ctx, addr, cache)
		if err == nil { // this makes the table cacheable while no transaction has it open
			_, err = c.GetCached(ctx, tableName, d.keys[0], 0)
		}
		if err != nil {
			return err
		}
		d.clients, d.randoms = append(d.clients, c), append(d.randoms, rand.New(rand.NewPCG(d.Seed, uint64(i))))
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
	case "uniform":
		return random.IntN(workloadRows)
	case "hotcold":
		first, hot = i*ownHot, ownHot
	}
	if random.Float64() < hotShare {
		return first + random.IntN(hot)
	}
	return (first + hot + random.IntN(workloadRows-hot)) % workloadRows
}

func (d *driver) transact(ctx context.Context, i int) error {
	var rows, updated []int
	for n := minAccesses + d.randoms[i].IntN(maxAccesses-minAccesses+1); len(rows) < n; {
		if row := d.pick(i); !slices.Contains(rows, row) {
			if rows = append(rows, row); d.randoms[i].Float64() < d.UpdateProb {
				updated = append(updated, row)
			}
		}
	}
	err := d.clients[i].Update(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(tableName)
		for i := 0; i < len(rows) && err == nil; i++ {
			var value []byte
			if value, err = table.Get(d.keys[rows[i]]); err == nil && slices.Contains(updated, rows[i]) {
				err = table.Put(d.keys[rows[i]], d.lab.row(countOf(value)+1))
			}
		}
		return err
	})
	d.updates.Add(uint64(len(updated)))
	return err
}

func (d *driver) audit(ctx context.Context) error {
	var sum uint64
	err := d.lab.direct.View(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(tableName)
		if sum = 0; err != nil {
			return err
		}
		return table.Scan(client.Range{}, func(_, value []byte) bool { sum += countOf(value); return true })
	})
	if err == nil && sum != d.updates.Load() {
		return fmt.Errorf("the rows show %d updates, but %d were acknowledged", sum, d.updates.Load())
	}
	return err
}
