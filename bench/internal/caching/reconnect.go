package caching

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/bench/internal/option"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/relay"
	"github.com/tarn-db/tarn/internal/sched"
)

// Lim and Kang's workload. Time is compressed: an absence has the updates of
// theirs, and lasts until the window of reports has passed.
const (
	updatesPerTxn  = 5
	hotUpdateSet   = 0.1 // this share of the rows
	hotUpdateShare = 0.9 // gets this share of the updates
	idSize         = 8   // bytes that name a row

	reportInterval = 100 * time.Millisecond
	absence        = 12 * reportInterval
	readers        = 32 // for each client
	anyAge         = time.Hour
)

// schemes names each client.Revalidation.
var schemes = []string{
	client.AutoRevalidation: "auto", client.SCC: "scc", client.SGC: "sgc", client.OnePCV: "1pcv", client.TwoPCV: "2pcv", client.BCV: "bcv",
}

// Reconnection has the clients of all its schemes cache the same rows and miss the same updates.
type Reconnection struct {
	Setup
	Schemes                    []string
	Rows, CacheRows, GroupSize int
	Clients                    int // for each scheme
	Updates                    int // during one absence
	Absences                   int
}

// Cost is what one client of a scheme spends on one absence, on average.
type Cost struct {
	Scheme          string  `json:"scheme"`
	Updates         int     `json:"updates"`
	ValidationBytes float64 `json:"validation_bytes"`
	RefetchBytes    float64 `json:"refetch_bytes"` // an id and a value for each row dropped
	Bytes           float64 `json:"bytes"`
	Dropped         float64 `json:"dropped"`
	ValidDropped    float64 `json:"valid_dropped"`
}

// Check refuses settings that cannot be run.
func (r Reconnection) Check() error {
	err := cmp.Or(
		r.check(),
		option.Within("rows", r.Rows, 100, 200_000),
		option.Within("cache-rows", r.CacheRows, 1, r.Rows),
		option.Within("group-size", r.GroupSize, 1, 256),
		option.Within("clients", r.Clients, 1, 150),
		option.Within("updates", r.Updates, 0, 1e6),
		option.Within("absences", r.Absences, 1, 1000),
	)
	for _, scheme := range r.Schemes {
		err = cmp.Or(err, option.OneOf("scheme", scheme, schemes...))
	}
	return err
}

// party is the clients of one scheme, with their totals over all absences.
type party struct {
	scheme  string
	clients []*client.Client

	validationBytes, dropped, validDropped uint64
}

// experiment is the state of one Reconnection.
type experiment struct {
	Reconnection
	lab     *lab
	keys    [][]byte
	random  *rand.Rand
	cached  [][]int      // cached[i] is the rows that client i of every party caches
	counts  []uint64     // what each row holds
	changed map[int]bool // the rows updated during the last absence
	parties []*party
}

// Measure returns the cost of each scheme. It fails if a cache keeps a row that has changed.
func (r Reconnection) Measure(ctx context.Context, bar *progress.Bar) (costs []Cost, err error) {
	e := experiment{
		Reconnection: r,
		keys:         makeKeys(r.Rows, r.GroupSize),
		random:       rand.New(rand.NewPCG(r.Seed, 0)),
		counts:       make([]uint64, r.Rows),
	}
	err = withLab(ctx, r.Setup, e.keys, func(l *lab) error {
		e.lab = l
		if err := e.connect(ctx); err != nil {
			return err
		}
		for range r.Absences {
			if err := e.goAwayAndReturn(ctx); err != nil {
				return err
			}
			bar.Add(1)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, p := range e.parties {
		costs = append(costs, e.cost(p))
	}
	return costs, nil
}

func (e *experiment) cost(p *party) Cost {
	mean := func(total uint64) float64 { return float64(total) / float64(e.Clients*e.Absences) }
	c := Cost{
		Scheme:          p.scheme,
		Updates:         e.Updates,
		ValidationBytes: mean(p.validationBytes),
		Dropped:         mean(p.dropped),
		ValidDropped:    mean(p.validDropped),
	}
	c.RefetchBytes = c.Dropped * float64(idSize+e.RowSize)
	c.Bytes = c.ValidationBytes + c.RefetchBytes
	return c
}

// connect dials the clients, and fills their caches.
func (e *experiment) connect(ctx context.Context) error {
	for range e.Clients {
		e.cached = append(e.cached, slices.Clone(e.random.Perm(e.Rows)[:e.CacheRows]))
	}
	for _, scheme := range e.Schemes {
		p := &party{scheme: scheme}
		cache := &client.RowCacheOptions{
			Size: int64(2*e.CacheRows*(e.RowSize+rowOverhead) + 1<<20), Interval: reportInterval,
			Revalidation: client.Revalidation(slices.Index(schemes, scheme)),
		}
		for i := range e.Clients {
			c, err := e.lab.dial(ctx, e.lab.links[i%e.Nodes].Addr(), cache)
			if err == nil {
				_, err = c.GetCached(ctx, tableName, e.keys[e.cached[i][0]], anyAge)
			}
			if err == nil {
				_, err = e.read(ctx, c, e.cached[i])
			}
			if err != nil {
				return err
			}
			p.clients = append(p.clients, c)
		}
		e.parties = append(e.parties, p)
	}
	return nil
}

// read checks rows through a cache, and returns how many it had to fetch.
func (e *experiment) read(ctx context.Context, c *client.Client, rows []int) (fetched uint64, err error) {
	var stale atomic.Int64
	before := c.RowCacheStats().Misses
	err = sched.Each(sched.System{}, len(rows), readers, func(i int) error {
		value, err := c.GetCached(ctx, tableName, e.keys[rows[i]], anyAge)
		if err == nil && countOf(value) != e.counts[rows[i]] {
			stale.Add(1)
		}
		return err
	})
	if err == nil && stale.Load() > 0 {
		err = fmt.Errorf("a cache kept %d rows that had changed", stale.Load())
	}
	return c.RowCacheStats().Misses - before, err
}

func (e *experiment) goAwayAndReturn(ctx context.Context) error {
	e.setLinks(relay.CutClients)
	if err := e.update(ctx); err != nil {
		return err
	}
	if !sched.Sleep(ctx, sched.System{}, absence) {
		return ctx.Err()
	}
	before := make([]uint64, len(e.parties))
	for i, p := range e.parties {
		before[i] = total(p.clients).RevalidationBytes
	}
	e.setLinks(relay.None)
	if err := e.awaitRevalidation(ctx); err != nil {
		return err
	}
	for i, p := range e.parties {
		p.validationBytes += total(p.clients).RevalidationBytes - before[i]
		if err := e.countDropped(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

// awaitRevalidation waits until every cache is known to be good as of some time after the call.
func (e *experiment) awaitRevalidation(ctx context.Context) error {
	returned := time.Now()
	for _, p := range e.parties {
		for _, c := range p.clients {
			for time.Since(returned) <= c.RowCacheStats().Age {
				if !sched.Sleep(ctx, sched.System{}, reportInterval/10) {
					return ctx.Err()
				}
			}
		}
	}
	return nil
}

// countDropped reads the unchanged rows first, so that their misses can be told apart.
func (e *experiment) countDropped(ctx context.Context, p *party) error {
	for i, c := range p.clients {
		valid := slices.DeleteFunc(slices.Clone(e.cached[i]), func(row int) bool { return e.changed[row] })
		wrongly, err := e.read(ctx, c, valid)
		if err != nil {
			return err
		}
		rightly, err := e.read(ctx, c, e.cached[i])
		if err != nil {
			return err
		}
		p.validDropped += wrongly
		p.dropped += wrongly + rightly
	}
	return nil
}

func (e *experiment) setLinks(fault relay.Fault) {
	for _, link := range e.lab.links {
		link.Set(fault)
	}
}

func (e *experiment) update(ctx context.Context) error {
	e.changed = map[int]bool{}
	hot := int(hotUpdateSet * float64(e.Rows))
	for left := e.Updates; left > 0; left -= updatesPerTxn {
		var ops []client.Op
		for range min(left, updatesPerTxn) {
			row := hot + e.random.IntN(e.Rows-hot)
			if e.random.Float64() < hotUpdateShare {
				row = e.random.IntN(hot)
			}
			e.counts[row]++
			e.changed[row] = true
			ops = append(ops, client.Put(tableName, e.keys[row], e.lab.row(e.counts[row])))
		}
		if _, err := e.lab.direct.Do(ctx, ops...); err != nil {
			return err
		}
	}
	return nil
}
