package faulttest

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
)

// It runs apart from the other tests, which would skew the shares.
func TestFailure17HotPageIsSharedFairlyAndNamed(t *testing.T) {
	const writersPerNode, total = 3, 180
	for name, rowOf := range map[string]func(writer int) []byte{
		"a row each": numbered,
		"one row":    func(int) []byte { return numbered(0) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := stage(t, nil)
			ctx := clustertest.Context(t)
			_, err := s.dial(0).Do(ctx, client.EnsureTable("counters"))
			must(t, err)
			for _, disk := range s.disks {
				disk.Inject(func(op device.Op) error {
					if op.Kind == device.OpSync {
						time.Sleep(10 * time.Millisecond)
					}
					return nil
				})
			}

			var commits [3]atomic.Int64
			var stop atomic.Bool
			var writers sync.WaitGroup
			defer writers.Wait()
			defer stop.Store(true)
			for node, cl := range []*client.Client{s.dial(0), s.dial(1), s.dial(2)} {
				for i := range writersPerNode {
					writers.Go(func() {
						for !stop.Load() {
							if _, err := cl.Do(ctx, client.Add("counters", rowOf(node*writersPerNode+i), 1)); err != nil {
								t.Error(err)
								return
							}
							commits[node].Add(1)
						}
					})
				}
			}
			var shares []int64
			await.True(t, "the nodes have committed", func() bool {
				shares = []int64{commits[0].Load(), commits[1].Load(), commits[2].Load()}
				return shares[0]+shares[1]+shares[2] >= total || t.Failed()
			})
			if 3*slices.Min(shares) < slices.Max(shares) {
				t.Errorf("the nodes committed %v times", shares)
			}
			await.Success(t, "status names the table", func() error {
				return mentions(fmt.Sprintf("%+v", s.Nodes[0].Overview(ctx).HotPages), "Table:counters")
			})
		})
	}
}

func TestFailure18LockTimeoutNamesTheHolder(t *testing.T) {
	t.Parallel()
	s := stage(t, func(_ int, c *host.Config) { c.LockTimeout = 2 * time.Second })
	ctx, holder, data := clustertest.Context(t), s.dial(1), rows{"data", 1}
	data.fill(t, holder, "free")
	must(t, holder.Update(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(data.table)
		if err != nil {
			return err
		}
		if _, err := table.GetForUpdate(numbered(0)); err != nil {
			return err
		}
		for _, waiter := range []*client.Client{s.dial(2), s.dial(1)} {
			err := data.tryFill(ctx, waiter, "taken")
			if !errors.Is(err, client.ErrLockTimeout) {
				return fmt.Errorf("a waiter got: %v", err) //nolint:errorlint // the client must not take it for its own
			}
			must(t, mentions(err.Error(), "held by transaction", `on node "n2"`))
		}
		return nil
	}))
	data.expect(t, s.dial(0), "free")
}
