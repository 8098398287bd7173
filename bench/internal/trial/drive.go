package trial

import (
	"context"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/progress"
)

// target is a cluster under test.
type target interface {
	// execute returns nil only if t has committed.
	execute(ctx context.Context, t workload.Txn) error
	counters(ctx context.Context) (admin.Status, error)
}

// driver runs closed-loop clients against a target.
type driver struct {
	Settings
	target   target
	ledger   *ledger
	terminal io.Writer
	label    string           // starts each progress bar
	stream   *workload.Stream // nil for a trace
}

// measure runs a phase in which each client calls next until it has no more.
// No transaction spans two phases, so the counters belong to this one.
func (d *driver) measure(ctx context.Context, clients int, next func(ctx context.Context, client int) (workload.Txn, bool)) (Result, error) {
	before, err := d.target.counters(ctx)
	if err != nil {
		return Result{}, err
	}
	var txns, accesses atomic.Uint64
	took, began := new(latencies), time.Now()
	group, running := errgroup.WithContext(ctx)
	for client := range clients {
		group.Go(func() error {
			for t, more := next(running, client); more; t, more = next(running, client) {
				start := time.Now()
				if err := d.target.execute(running, t); err != nil {
					return err
				}
				took.add(time.Since(start))
				d.ledger.add(t)
				txns.Add(1)
				accesses.Add(uint64(len(t.Accesses)))
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return Result{}, err
	}
	r := Result{Settings: d.Settings, Accesses: accesses.Load()}
	r.Txns = int(txns.Load())
	r.TPS = float64(r.Txns) / time.Since(began).Seconds()
	r.P50, r.P99 = took.quantile(0.5), took.quantile(0.99)
	after, err := d.target.counters(ctx)
	r.setCounts(before, after)
	return r, err
}

// generate measures the next count transactions of the generated workload. All
// clients take from one stream. Clients with a node each would give the leader,
// whose messages are cheapest, more than its share, and so skew the hit ratios.
func (d *driver) generate(ctx context.Context, count int, bar *progress.Bar) (Result, error) {
	var drawing sync.Mutex
	end := d.stream.Drawn() + count
	return d.measure(ctx, d.Clients, func(context.Context, int) (workload.Txn, bool) {
		drawing.Lock()
		defer drawing.Unlock()
		if d.stream.Drawn() == end {
			return workload.Txn{}, false
		}
		bar.Add(1)
		return d.stream.Next(), true
	})
}

// The warm-up runs in rounds, each a third of all before it, so that a slow
// drift still shows. It has settled when two rounds agree within these bounds.
const (
	settledShare  = 0.05
	settledAmount = 0.01 // for each transaction
	minRound      = 1500
	// The warm-up is cut off after this many transactions for each page in reach of the pools.
	maxWarmupPerPage = 16
)

// warmUp returns its last round.
func (d *driver) warmUp(ctx context.Context) (Result, error) {
	bar := progress.New(d.terminal, d.label+d.Policy+": warming up", int64(d.Warmup))
	defer bar.Close()
	if d.Warmup == UntilSettled {
		return d.settle(ctx, bar)
	}
	if d.DiskBudget > 0 {
		// The budget is shared out by the last round's I/O, so that round must not start cold.
		if _, err := d.generate(ctx, d.Warmup*2/3, bar); err != nil {
			return Result{}, err
		}
	}
	return d.generate(ctx, d.Warmup-d.stream.Drawn(), bar)
}

// settle runs rounds until two agree, and sets Warmup to the transactions that it took.
func (d *driver) settle(ctx context.Context, bar *progress.Bar) (Result, error) {
	reach := min(d.Pages, 2*d.Nodes*d.Frames)
	last, err := d.generate(ctx, max(reach*3/8, minRound), bar)
	if err != nil {
		return Result{}, err
	}
	for settled := false; !settled && d.stream.Drawn() < maxWarmupPerPage*reach; {
		round, err := d.generate(ctx, max(d.stream.Drawn()/3, minRound), bar)
		if err != nil {
			return Result{}, err
		}
		settled = near(last.DiskIO(), round.DiskIO()) && near(last.PerTxn(last.Messages), round.PerTxn(round.Messages))
		last = round
	}
	d.Warmup = d.stream.Drawn()
	return last, nil
}

func near(a, b float64) bool { return math.Abs(a-b) <= settledShare*b+settledAmount }

// run warms up, calls warmed, and measures.
func (d *driver) run(ctx context.Context, warmed func()) (Result, error) {
	last, err := d.warmUp(ctx)
	if err != nil {
		return last, err
	}
	if budget := float64(d.DiskBudget); budget > 0 && last.DiskIO()*float64(d.Txns) > budget {
		d.Txns = max(int(budget/last.DiskIO()), d.Clients)
	}
	warmed()
	bar := progress.New(d.terminal, d.label+d.Policy+": measuring", int64(d.Txns))
	defer bar.Close()
	return d.generate(ctx, d.Txns, bar)
}
