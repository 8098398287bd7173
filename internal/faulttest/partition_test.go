package faulttest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/wire"
)

var defaults = wire.Timing{}.OrDefaults()

func TestFailure03FrozenLinksHealWithNoOperator(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{format: smallVolume, flags: smallPool, proxied: true})
	load := startLoad(t, 3, modestRate, c.plainUsers()...)
	load.awaitProgress()

	c.network.impair(cut, everyLink)
	for i := range c.nodes {
		c.awaitWaiting(i)
	}
	time.Sleep(defaults.Silence + defaults.Lease) // the length of the fault, not a wait for a result
	c.network.heal()

	c.awaitTidy()
	load.awaitProgress()
	load.verify(c.dial(0))
	c.check()
}

// awaitWaiting waits until a node says that it does not serve, and returns why.
func (c *cluster) awaitWaiting(i int) (why string) {
	c.t.Helper()
	c.awaitStatus(i, "a node stops serving", func(s admin.Status) error {
		for _, n := range s.Nodes {
			if why = n.Why; n.Name == s.Reporter && n.State == admin.Waiting {
				return nil
			}
		}
		return errors.New("it serves")
	})
	return why
}

func TestMinorityServesNothingAndSaysWhy(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{format: smallVolume, proxied: true})
	lonely := c.leader()
	own, others := c.dial(lonely), c.dial((lonely+1)%3)
	data := rows{"data", 10}
	data.fill(t, own, "before")

	c.network.impair(cut, touching(lonely))
	data.fill(t, others, "after")

	// It still has the old rows in memory.
	ctx, cancel := context.WithTimeout(t.Context(), defaults.Lease)
	defer cancel()
	if err := data.compare(ctx, own, "before"); !errors.Is(err, client.ErrUnavailable) && !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a read from the minority gave %v", err)
	}
	c.awaitStatus(lonely, "the minority names the cause", func(s admin.Status) error { return mentions(fmt.Sprint(s.Advice), "does not serve", "quorum") })
	status, _ := clustertest.Tarn(t, "status", "--addr", c.nodes[lonely].addr, "--timeout", "1m")
	must(t, mentions(status, c.nodes[lonely].name+" does not serve"))

	c.heal()
	c.awaitTidy()
	data.expect(t, own, "after")
}

func TestLostVoterIsReplaced(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{nodes: 4, format: smallVolume})
	status := c.awaitHealthy()
	spare := slices.IndexFunc(status.Nodes, func(n admin.Node) bool { return !n.Voter })
	first := c.index(status.Leader)
	cl, data := c.dial(spare), rows{"data", 10}
	data.fill(t, c.dial(first), "four nodes")

	c.kill(first)
	status = c.awaitStatus(spare, "the spare node votes", func(s admin.Status) error { return clustertest.Healthy(s, 3) })
	data.expect(t, cl, "four nodes")

	// Two of the first three voters are now lost.
	second := slices.IndexFunc(c.nodes, func(n *node) bool { return n.process != nil && n != c.nodes[spare] })
	data.fill(t, c.dial(second), "three nodes")
	c.kill(second)
	data.expect(t, cl, "three nodes")
	data.fill(t, cl, "two nodes")
	c.awaitStatus(spare, "the same cluster goes on", func(s admin.Status) error {
		if s.Generation != status.Generation {
			t.Fatalf("generation %d has followed %d", s.Generation, status.Generation)
		}
		return mentions(fmt.Sprint(s.Advice), "voter "+c.nodes[second].name+" is down")
	})
}
