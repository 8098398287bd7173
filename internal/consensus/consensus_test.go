package consensus

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/mesh"
)

// tape is a machine that joins its entries together.
type tape struct {
	mu   sync.Mutex
	text []byte
}

func (m *tape) Apply(entry []byte) error { return m.Restore(append(m.Snapshot(), entry...)) }

func (m *tape) Snapshot() []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.text)
}

func (m *tape) Restore(text []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.text = text
	return nil
}

func (*tape) Lead(ctx context.Context) error {
	<-ctx.Done()
	return nil
}

type cluster struct {
	*testing.T
	mu      sync.Mutex
	members []*Replica
}

func (c *cluster) live() []*Replica {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.members)
}

func (c *cluster) add(origin Origin) *Replica {
	logger := slog.New(slog.DiscardHandler)
	port, err := mesh.Listen(mesh.Config{Listen: "127.0.0.1:0", Logger: logger})
	if err != nil {
		c.Fatal(err)
	}
	c.Cleanup(port.Close)
	r := New(Config{Mesh: port, Dir: c.TempDir(), ID: uuid.NewString(), Origin: origin, Voters: 3, Logger: logger,
		Members: func() (servers []Server) {
			for _, member := range c.live() {
				servers = append(servers, member.self())
			}
			return servers
		}})
	if err := r.Start(new(tape)); err != nil {
		c.Fatal(err)
	}
	c.Cleanup(r.Close)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members = append(c.members, r)
	return r
}

func (c *cluster) expel(r *Replica) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members = slices.DeleteFunc(c.members, func(member *Replica) bool { return member == r })
}

// settle returns the leader, once it commits with the given numbers of live and dead voters.
func (c *cluster) settle(live, dead int) (leader *Replica) {
	c.Helper()
	await.True(c, "the voters settle", func() bool {
		for _, leader = range c.live() {
			if all := leader.roster(); len(all.live) == live && len(all.dead) == dead && leader.Append(c.Context(), nil) == nil {
				return true
			}
		}
		return false
	})
	return leader
}

func startCluster(t *testing.T, size int) *cluster {
	t.Parallel()
	c := &cluster{T: t}
	first := c.add(Bootstrap)
	await.Success(t, "the first entry commits", func() error { return first.Append(t.Context(), []byte("x")) })
	for range size - 1 {
		c.add(Join)
	}
	return c
}

func TestDeadVoterIsReplacedOnlyWhenAMemberIsFree(t *testing.T) {
	c := startCluster(t, 4)
	for _, dead := range []int{0, 1} {
		leader := c.settle(3, 0)
		leader.Close()
		c.expel(leader)
		c.settle(3-dead, dead)
	}
	c.add(Join)
	if got := string(c.settle(3, 0).machine.Snapshot()); got != "x" {
		t.Errorf("the machine holds %q", got)
	}
}

func TestLeadersRetireDownToNone(t *testing.T) {
	c := startCluster(t, 3)
	for voters := 3; voters > 0; voters-- {
		leader := c.settle(voters, 0)
		c.expel(leader)
		if err := leader.Retire(t.Context(), func() string { return "" }); err != nil {
			t.Fatal(err)
		}
		leader.Close()
	}
}

func TestLeaderWithHungDiskIsReplaced(t *testing.T) {
	c := startCluster(t, 3)
	leader, release := c.settle(3, 0), make(chan struct{})
	defer close(release)
	go func() { _ = leader.store.write(func() error { <-release; return nil }) }()
	await.True(t, "another leads", func() bool {
		return slices.ContainsFunc(c.live(), func(r *Replica) bool { return r != leader && r.reigns.Load() && r.Append(t.Context(), nil) == nil })
	})
}

func TestLeaderIsElectedOnDisksSlowerThanTheElectionTimeout(t *testing.T) {
	c := startCluster(t, 3)
	leader := c.settle(3, 0)
	for _, r := range c.live() {
		r.store.mu.Lock()
		r.store.journal.sync = func(f *os.File) error {
			time.Sleep(2 * silence)
			return syncData(f)
		}
		r.store.mu.Unlock()
	}
	leader.Close()
	c.expel(leader)
	c.settle(2, 1)
}

func TestStateBehindWhatItReachedIsNotResumed(t *testing.T) {
	old := startCluster(t, 1).settle(1, 0)
	old.Close()
	config := old.config
	config.Origin, config.Applied = Resume, old.Applied()+10
	if err := New(config).Start(new(tape)); !errors.Is(err, ErrStateLost) {
		t.Fatalf("resuming rolled-back state: %v", err)
	}
	config.Applied = old.Applied()
	resumed, machine := New(config), new(tape)
	if err := resumed.Start(machine); err != nil {
		t.Fatal(err)
	}
	defer resumed.Close()
	await.True(t, "the log is replayed", func() bool { return string(machine.Snapshot()) == "x" })
}
