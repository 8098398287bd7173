package faulttest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
)

// diskStall replaces the default, only to make these tests shorter.
const diskStall = 3 * time.Second

func impatientWithDisks(_ int, c *host.Config) { c.Timing.DiskStall = diskStall }

func TestFailure05StalledDiskIsWaitedOut(t *testing.T) {
	t.Parallel()
	s := stage(t, func(i int, c *host.Config) {
		impatientWithDisks(i, c)
		c.LockTimeout = await.Patience // the stall lasts longer on a slow machine
	})
	cl, data := s.dial(1), rows{"data", 10}
	data.fill(t, cl, "before")

	resume := s.hang(everyOp, 0, 1, 2)
	ctx := clustertest.Context(t)
	written := background(func() error { return data.tryFill(ctx, cl, "during") })
	for _, h := range s.Nodes {
		await.Success(t, "a node blames the volume", func() error { return mentions(h.Why(), "volume does not answer") })
	}
	select {
	case err := <-written:
		t.Fatalf("a commit ended during the stall: %v", err)
	case <-time.After(diskStall + 2*defaults.Suspect):
	}
	resume()

	must(t, <-written)
	s.AwaitHealthy()
	data.expect(t, s.dial(0), "during")
	if n := s.expulsions(); n > 0 {
		t.Errorf("%d nodes were expelled", n)
	}
}

func TestFailure06NodeWithHungDiskIsExpelled(t *testing.T) {
	t.Parallel()
	for offset, role := range []string{"leader", "follower"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			s := stage(t, impatientWithDisks)
			hung := (s.Leader() + offset) % 3
			well := (hung + 1) % 3
			cl, data := s.dial(hung), rows{"data", 10}
			data.fill(t, cl, "before")
			incarnation := s.member(hung).Incarnation().String()

			resume := s.hang(everyOp, hung)
			ctx := clustertest.Context(t)
			// This commit keeps the rows locked for as long as the node is a member.
			stuck := background(func() error { return patiently(func() error { return data.tryFill(ctx, cl, "stuck") }) })
			await.True(t, "the node is expelled", func() bool {
				return slices.ContainsFunc(s.Nodes[well].Overview(ctx).Departed, func(d admin.Departed) bool { return d.Incarnation == incarnation })
			})
			data.expect(t, s.dial(well), "before")
			for _, i := range []int{hung, well} {
				await.Success(t, "the status says so", func() error { // its advice comes once the log is settled
					status, _ := clustertest.Tarn(t, "status", "--addr", s.Nodes[i].ClientAddr(), "--timeout", "1m")
					return mentions(status, s.Nodes[hung].Name(), "expelled")
				})
			}
			resume()

			must(t, <-stuck) // the client finds that it was lost, and repeats it
			s.AwaitHealthy()
			data.expect(t, s.dial(well), "stuck")
			s.crashAndCheck()
		})
	}
}

func TestFailure07SaturatedDiskExpelsNobody(t *testing.T) {
	t.Parallel()
	s := stage(t, nil)
	load := startLoad(t, 7, modestRate, user{client: s.dial(0)}, user{client: s.dial(1)}, user{client: s.dial(2)})
	load.awaitProgress()

	// One slow queue serves all nodes, and now and then stalls for longer than a lease.
	var queue sync.Mutex
	var served int
	for _, disk := range s.disks {
		disk.Inject(func(device.Op) error {
			queue.Lock()
			defer queue.Unlock()
			if served++; served%50 == 0 {
				time.Sleep(defaults.Lease + defaults.Heartbeat)
			}
			time.Sleep(rand.N(60 * time.Millisecond))
			return nil
		})
	}
	time.Sleep(defaults.Silence + defaults.Suspect) // the length of the fault
	for _, disk := range s.disks {
		disk.Inject(nil)
	}

	load.awaitProgress()
	load.verify(s.dial(0))
	if n := s.expulsions(); n > 0 {
		t.Errorf("%d nodes were expelled", n)
	}
}

func TestFailure20RemovalFreesNoPageBeforeRecovery(t *testing.T) {
	t.Parallel()
	s := stage(t, nil)
	dead := (s.Leader() + 1) % 3
	survivors := []int{(dead + 1) % 3, (dead + 2) % 3}
	data, unrelated := rows{"data", 10}, rows{"unrelated", 10}
	cl, other := s.dial(survivors[0]), s.dial(survivors[1])
	data.fill(t, cl, "outdated")
	data.fill(t, s.dial(dead), "in its log")
	unrelated.fill(t, other, "before")

	slot := s.slotOf(dead)
	resume := s.hang(func(op device.Op) bool { return s.inLog(slot, op.Offset) }, survivors...)
	s.Kill(dead)
	ctx, survivor := clustertest.Context(t), s.Nodes[survivors[0]]
	departed := func() string { return fmt.Sprintf("%+v", survivor.Overview(ctx).Departed) }
	await.Success(t, "the node is expelled", func() error { return mentions(departed(), "State:recovering") })
	removed := background(func() error {
		_, err := clustertest.Tarn(t, "remove", s.Nodes[dead].Name(), "--confirm-dead", "--addr", survivor.ClientAddr(), "--timeout", "1m")
		return err
	})
	await.Success(t, "its death is confirmed", func() error { return mentions(departed(), "State:recovering Drained:true") })

	read := background(func() error { return patiently(func() error { return data.compare(ctx, cl, "in its log") }) })
	unrelated.fill(t, other, "meanwhile")
	select {
	case err := <-read:
		t.Fatalf("a read ended before the recovery: %v", err)
	case err := <-removed:
		t.Fatalf("the removal ended before the recovery: %v", err)
	case <-time.After(2 * defaults.Lease):
	}
	resume()
	must(t, <-read)
	must(t, <-removed)
	await.Success(t, "the slot is free", func() error { return tidy(survivor.Overview(ctx)) })
}
