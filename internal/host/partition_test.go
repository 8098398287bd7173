package host_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
)

var errCut = errors.New("the network is cut")

// network fails every dial and write from the nth on, until it is healed.
type network struct{ stepsLeft atomic.Int64 }

func (n *network) step() error {
	if n.stepsLeft.Add(-1) < 0 {
		return errCut
	}
	return nil
}

func (n *network) heal() { n.stepsLeft.Store(1 << 60) }

func (n *network) dial(ctx context.Context, addr string) (net.Conn, error) {
	if err := n.step(); err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	return link{conn, n}, err
}

type link struct {
	net.Conn
	network *network
}

func (l link) Write(p []byte) (int, error) {
	if err := l.network.step(); err != nil {
		return 0, err
	}
	return l.Conn.Write(p)
}

func (l link) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if l.network.stepsLeft.Load() < 0 {
		return 0, errCut
	}
	return n, err
}

// Three nodes start together and count, while the network is cut at some step
// for longer than a node waits before a cold start. Two clusters would hand out
// the same number twice, or lose one.
func TestFailure04CutNeverMakesTwoClusters(t *testing.T) {
	t.Parallel()
	const cutFor = 5 * time.Second
	for _, steps := range []int64{0, 2, 5, 9, 14, 22, 35, 55, 90} {
		t.Run(fmt.Sprint("step ", steps), func(t *testing.T) {
			t.Parallel()
			net := new(network)
			net.stepsLeft.Store(steps)
			c := newCluster(t, clustertest.Options{Configure: func(_ int, c *host.Config) { c.Dial = net.dial }})
			var mu sync.Mutex
			var numbers []int
			var counting sync.WaitGroup
			var stop atomic.Bool
			defer counting.Wait()
			defer stop.Store(true)
			for range 3 {
				h, ctx := c.Launch(), clustertest.Context(t)
				counting.Go(func() {
					for last := false; !last; time.Sleep(100 * time.Millisecond) {
						last = stop.Load()
						if n, err := add(ctx, h, 1); err == nil {
							mu.Lock()
							numbers = append(numbers, n)
							mu.Unlock()
						}
					}
				})
			}
			await.True(t, "the cut comes", func() bool { return net.stepsLeft.Load() < 0 })
			time.Sleep(cutFor) // the length of the fault, not a wait for a result
			net.heal()
			c.AwaitHealthy()
			stop.Store(true)
			counting.Wait()

			slices.Sort(numbers)
			for i, n := range numbers {
				if n != i+1 {
					t.Fatalf("the nodes counted %v", numbers)
				}
			}
			increment(t, c.Nodes[0], len(numbers)+1)
		})
	}
}
