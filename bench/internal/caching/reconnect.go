package caching

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/bench/internal/trial"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/relay"
	"github.com/tarn-db/tarn/internal/sched"
)

// Lim and Kang's workload. Time is compressed: an absence has the updates of
// theirs, and lasts until the window of reports has passed.
const (
	updatesPerTxn  = 5
	hotUpdateSet   = 0.1
	hotUpdateShare = 0.9
	idSize         = 8

	reportInterval = 100 * time.Millisecond
	absence        = 12 * reportInterval
	readers        = 32 // for each client
	anyAge         = time.Hour
)

// Schemes are the names that a Reconnection accepts.
var Schemes = []string{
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
	err := cmp.Or(r.check(), trial.Within("rows", r.Rows, 100, 200_000), trial.Within("cache-rows", r.CacheRows, 1, r.Rows),
		trial.Within("group-size", r.GroupSize, 1, 256), trial.Within("clients", r.Clients, 1, 150),
		trial.Within("updates", r.Updates, 0, 1e6), trial.Within("absences", r.Absences, 1, 1000))
	for _, scheme := range r.Schemes {
		err = cmp.Or(err, trial.OneOf("scheme", scheme, Schemes...))
	}
	return err
}

// party is the clients of one scheme.
type party struct {
	Cost
	clients []*client.Client
}

type experiment struct {
	Reconnection
	lab     *lab
	keys    [][]byte
	random  *rand.Rand
	cached  [][]int  // the rows of each party's client i
	counts  []uint64 // what each row holds
	changed map[int]bool
	parties []*party
}

// Measure returns the cost of each scheme. It fails if a cache keeps a row that has changed.
func (r Reconnection) Measure(ctx context.Context, bar *progress.Bar) (costs []Cost, err error) {
	e := experiment{Reconnection: r, keys: makeKeys(r.Rows, r.GroupSize), random: rand.New(rand.NewPCG(r.Seed, 0)), counts: make([]uint64, r.Rows)}
	err = withLab(ctx, r.Setup, e.keys, func(l *lab) error {
		e.lab = l
		err := e.connect(ctx)
		for i := 0; i < r.Absences && err == nil; i++ {
			err = e.goAwayAndReturn(ctx)
			bar.Add(1)
		}
		return err
	})
	for _, p := range e.parties {
		c, returns := p.Cost, float64(r.Clients*r.Absences)
		c.ValidationBytes, c.Dropped, c.ValidDropped = c.ValidationBytes/returns, c.Dropped/returns, c.ValidDropped/returns
		c.RefetchBytes = c.Dropped * float64(idSize+r.RowSize)
		c.Bytes = c.ValidationBytes + c.RefetchBytes
		costs = append(costs, c)
	}
	return costs, err
}

func (e *experiment) connect(ctx context.Context) error {
	for range e.Clients {
		e.cached = append(e.cached, slices.Clone(e.random.Perm(e.Rows)[:e.CacheRows]))
	}
	for _, scheme := range e.Schemes {
		p := &party{Cost: Cost{Scheme: scheme, Updates: e.Updates}}
		cache := &client.RowCache{
			Size: int64(2*e.CacheRows*(e.RowSize+rowOverhead) + 1<<20), Interval: reportInterval,
			Revalidation: client.Revalidation(slices.Index(Schemes, scheme)),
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
	for _, p := range e.parties {
		p.ValidationBytes -= float64(total(p.clients).RevalidationBytes)
	}
	e.setLinks(relay.None)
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
	for _, p := range e.parties {
		p.ValidationBytes += float64(total(p.clients).RevalidationBytes)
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
			p.ValidDropped, p.Dropped = p.ValidDropped+float64(wrongly), p.Dropped+float64(wrongly+rightly)
		}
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
