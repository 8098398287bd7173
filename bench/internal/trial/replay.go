package trial

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/belady"
	"github.com/tarn-db/tarn/bench/internal/trace"
	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/txn"
)

// Route is how a trace's pages are shared out among the nodes.
type Route string

// The routes.
const (
	AutoRoute   Route = "auto" // by volume if there is one for each node
	VolumeRoute Route = "volume"
	RangeRoute  Route = "range"
)

// replayLead bounds how far, in transactions, one node may run ahead of another.
const replayLead = 64

// Replay runs a trace. Each page of the trace is a page of the volume, with no
// table or file above it, so a pool holds the trace's pages and nothing else.
type Replay struct {
	Plan     *trace.Plan
	Route    Route
	Terminal io.Writer // for progress bars
}

// Run replays the whole trace from cold. Each node has at least one client, and
// with exactly one it takes its requests in the trace's order.
func (p Replay) Run(ctx context.Context, s Settings) (r Result, err error) {
	s.Clients = max(s.Clients, s.Nodes)
	// The result describes the trace, in place of the generated workload.
	s.Workload, s.Pages = p.Plan.Path, int(p.Plan.Distinct)
	s.UpdateProb = share(p.Plan.Writes, p.Plan.Accesses)
	s.Warmup, s.HotProb = 0, 0
	routing := trace.Routing{
		Nodes: s.Nodes, Locality: s.Locality, Seed: uint64(s.Seed), MaxAccesses: s.Frames / 2,
		ByVolume: p.Route == VolumeRoute || p.Route == AutoRoute && p.Plan.Volumes() >= s.Nodes,
	}
	bed, err := newTestbed(ctx, s, p.Plan.Pages())
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, bed.close()) }()
	localPages := func(node int, c *host.Config) {
		c.LocalPages = func(id page.ID) bool { return p.Plan.Home(routing, uint64(id)) == node }
	}
	err = bed.run(ctx, s, localPages, func(n nodes) (err error) {
		bed.setSlow(true)
		r, err = p.drive(ctx, &driver{Settings: s, target: barePages{n}, ledger: &bed.ledger}, routing)
		return err
	})
	if err != nil {
		return r, err
	}
	return r, checkUpdatedPages(bed)
}

// drive deals the trace out to a queue for each node, from which its clients take.
func (p Replay) drive(ctx context.Context, d *driver, routing trace.Routing) (r Result, err error) {
	bar := progress.New(p.Terminal, d.Policy+": replaying", int64(p.Plan.Accesses))
	defer bar.Close()
	queues := make([]chan workload.Txn, d.Nodes)
	for i := range queues {
		queues[i] = make(chan workload.Txn, replayLead)
	}
	optimum := belady.New(d.Nodes * d.Frames)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		for _, q := range queues {
			defer close(q)
		}
		for t, err := range p.Plan.Txns(routing) {
			if err != nil {
				return err
			}
			for _, a := range t.Accesses {
				optimum.Access(a.Page)
			}
			select {
			case queues[t.Node] <- t:
				bar.Add(int64(len(t.Accesses)))
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		return nil
	})
	group.Go(func() (err error) {
		r, err = d.measure(ctx, d.Clients, func(ctx context.Context, client int) (t workload.Txn, more bool) {
			select {
			case t, more = <-queues[client%d.Nodes]:
			case <-ctx.Done():
			}
			return t, more
		})
		return err
	})
	err = group.Wait()
	r.OptimalHit = new(share(optimum.Hits, optimum.Accesses))
	return r, err
}

func checkUpdatedPages(bed *testbed) error {
	updated := map[uint64]bool{}
	for number := range bed.ledger.updates {
		updated[number/workload.RecordsPerPage] = true
	}
	image := bed.volume.NewImage()
	for _, id := range slices.Sorted(maps.Keys(updated)) {
		body, err := bed.readBody(page.ID(id), image)
		if err == nil {
			err = bed.ledger.checkPage(id, body)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// barePages is a target whose records fill the pages from their first byte.
type barePages struct{ nodes }

func (b barePages) execute(ctx context.Context, t workload.Txn) error {
	h := b.nodes[t.Node]
	accessAll := func(tx *txn.Tx) error {
		changes := map[uint64]increments{}
		for _, a := range t.Accesses {
			access := txn.Access{Page: page.ID(a.Page), Record: lock.Record(a.Record), Mode: lock.Read}
			if a.Update {
				access.Mode = lock.Write
			}
			err := tx.Read(access, func([]byte) {})
			if err == nil && a.Update {
				changes[a.Page] = append(changes[a.Page], a.Record)
				err = tx.Write(access.Page, changes[a.Page])
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	return h.Decided(ctx, func() error { return h.RunOnPages(ctx, t.Updates(), accessAll) })
}

// increments lists the records of a page that a transaction updates.
type increments []int

// Apply implements txn.Change.
func (records increments) Apply(body []byte) bool {
	for _, i := range records {
		countUpdate(body[i*recordSize:])
	}
	return true
}
