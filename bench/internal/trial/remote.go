package trial

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/rpc"
)

const (
	// txnTimeout outlasts the recovery of a node, so a run survives one.
	txnTimeout = time.Minute
	// batchPages of the workload's pages are loaded, or checked, in one transaction.
	batchPages  = 8
	counterSize = 8
)

// Remote runs the generated workload on a running cluster, through package
// client. Each record is a row of a table with a new name, which Close drops.
type Remote struct {
	Addrs    []string
	TLS      string
	Timeout  time.Duration // for connecting, and for reading the nodes' counters
	Terminal io.Writer     // for progress bars

	operator *rpc.Pool
	nodes    []admin.Node
	clients  []*client.Client // one for each node
	table    string
	pages    int
	ledger   *ledger
}

// Run makes one run. The policy, the nodes and their pools are the cluster's.
func (r *Remote) Run(ctx context.Context, s Settings) (result Result, err error) {
	if s, err = r.connect(ctx, s); err != nil {
		return result, err
	}
	if err := r.load(ctx, s.Pages); err != nil {
		return result, fmt.Errorf("loading %d rows (--pages sets how many): %w", s.Pages*workload.RecordsPerPage, err)
	}
	d := driver{Settings: s, target: r, ledger: r.ledger, terminal: r.Terminal, stream: s.Spec().Stream()}
	if result, err = d.run(ctx, func() {}); err != nil {
		return result, err
	}
	return result, r.inBatches(ctx, "checking the data", r.check)
}

// Close drops the table, even after an interruption.
func (r *Remote) Close() error {
	err := r.drop()
	for _, c := range r.clients {
		err = errors.Join(err, c.Close())
	}
	if r.operator != nil {
		r.operator.Close()
	}
	return err
}

func (r *Remote) drop() error {
	if r.table == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), r.Timeout)
	defer cancel()
	err := r.clients[0].Update(ctx, func(tx *client.Tx) error { return tx.DropTable(r.table) })
	if err != nil && !errors.Is(err, client.ErrNoTable) {
		return fmt.Errorf("table %s is left on the cluster: %w", r.table, err)
	}
	r.table = ""
	return nil
}

func (r *Remote) counters(ctx context.Context) (admin.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	status, err := admin.GetStatus.Call(ctx, r.operator, admin.None{})
	if err != nil {
		return status, fmt.Errorf("reading the cluster's status (see --addr and --timeout; under TLS it takes an admin certificate): %w", err)
	}
	return status, nil
}

// connect dials each serving node, the first time, and fills in the cluster's settings.
func (r *Remote) connect(ctx context.Context, s Settings) (_ Settings, err error) {
	if r.operator == nil {
		if r.operator, err = rpc.NewPool(rpc.PoolConfig{Addrs: r.Addrs, TLS: r.TLS}); err != nil {
			return s, err
		}
	}
	status, err := r.counters(ctx)
	if err != nil {
		return s, err
	}
	if r.clients == nil {
		r.nodes = slices.DeleteFunc(status.Nodes, func(n admin.Node) bool { return n.State != admin.Serving || n.Addr == "" })
		if err := r.dial(ctx); err != nil {
			return s, err
		}
	}
	var policies []string
	s.Frames = 0
	for _, n := range r.nodes {
		policies = append(policies, n.Policy)
		s.Frames = max(s.Frames, n.Pool.Frames)
	}
	s.Policy = strings.Join(slices.Compact(slices.Sorted(slices.Values(policies))), "+")
	s.Nodes, s.Coherency, s.LockCaching, s.Disk = len(r.nodes), status.Coherency, status.LockCaching, RealDisk
	return s, nil
}

func (r *Remote) dial(ctx context.Context) error {
	if len(r.nodes) == 0 {
		return errors.New("no node of the cluster serves: `tarn status` says why")
	}
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	for _, n := range r.nodes {
		c, err := client.Dial(ctx, client.Options{Addrs: append([]string{n.Addr}, r.Addrs...), TLS: r.TLS})
		if err != nil {
			return err
		}
		r.clients = append(r.clients, c)
	}
	return nil
}

func key(record uint64) []byte { return binary.BigEndian.AppendUint64(nil, record) }

// load fills a new table with zeroed counters, unless the last run left one of that size.
func (r *Remote) load(ctx context.Context, pages int) error {
	if r.table != "" && r.pages == pages {
		return nil
	}
	if err := r.drop(); err != nil {
		return err
	}
	r.table, r.pages, r.ledger = "tarn-bench-"+strings.ToLower(rand.Text()), pages, new(ledger)
	return r.inBatches(ctx, "loading the table", func(ctx context.Context, c *client.Client, first, end uint64) error {
		ops := []client.Op{client.EnsureTable(r.table)}
		for record := first; record < end; record++ {
			ops = append(ops, client.Put(r.table, key(record), make([]byte, counterSize)))
		}
		_, err := c.Do(ctx, ops...)
		return err
	})
}

// inBatches visits all records, in order within each node's share of them.
func (r *Remote) inBatches(ctx context.Context, label string, visit func(ctx context.Context, c *client.Client, first, end uint64) error) error {
	bar := progress.New(r.Terminal, label, int64(r.pages))
	defer bar.Close()
	group, ctx := errgroup.WithContext(ctx)
	for i, c := range r.clients {
		group.Go(func() (err error) {
			end := (i + 1) * r.pages / len(r.clients)
			for page := i * r.pages / len(r.clients); page < end && err == nil; page += batchPages {
				n := min(batchPages, end-page)
				ctx, cancel := context.WithTimeout(ctx, txnTimeout)
				err = visit(ctx, c, uint64(page)*workload.RecordsPerPage, uint64(page+n)*workload.RecordsPerPage)
				cancel()
				bar.Add(int64(n))
			}
			return err
		})
	}
	return group.Wait()
}

// check compares the records from first to before end with the ledger.
func (r *Remote) check(ctx context.Context, c *client.Client, first, end uint64) error {
	return c.View(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(r.table)
		if err != nil {
			return err
		}
		next := first
		var wrong error
		err = table.Scan(client.Range{Start: key(first), End: key(end)}, func(k, value []byte) bool {
			if !slices.Equal(k, key(next)) || len(value) != counterSize {
				return false
			}
			wrong = r.ledger.check(next, value)
			next++
			return wrong == nil
		})
		if err = errors.Join(err, wrong); err == nil && next != end {
			return fmt.Errorf("the data check failed: record %d is missing or malformed", next)
		}
		return err
	})
}

func (r *Remote) execute(ctx context.Context, t workload.Txn) error {
	ops := make([]client.Op, len(t.Accesses))
	for i, a := range t.Accesses {
		if k := key(recordNumber(a)); a.Update {
			ops[i] = client.Add(r.table, k, 1)
		} else {
			ops[i] = client.Get(r.table, k)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	_, err := r.clients[t.Node].Do(ctx, ops...)
	if errors.Is(err, client.ErrResultsLost) {
		return nil // it has committed, and the bench has no use for its results
	}
	return err
}
