package faulttest

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/size"
)

var (
	durationFlag = flag.Duration("duration", 0, "how long the fault suite or the saturation test goes on (default: a short share)")
	seedFlag     = flag.Uint64("seed", 0, "of the fault suite's first round (default: random)")
	rateFlag     = flag.Int("rate", 150, "transactions a second in the fault suite")
)

const (
	// modes is the number of rounds that it takes to have both protocols, with lock caching and without.
	modes = 4
	// longestRound keeps each history short enough for porcupine.
	longestRound = 75 * time.Second
)

func TestSuite(t *testing.T) {
	t.Parallel()
	runSuite(t, modes*4*time.Second, func(int) layout { return layout{} })
}

// runSuite divides the duration among rounds. Each has a cluster and a seed of its own.
func runSuite(t *testing.T, share time.Duration, base func(round int) layout) {
	duration, first := cmp.Or(*durationFlag, share), cmp.Or(*seedFlag, uint64(rand.Uint32()))
	rounds := max(modes, int((duration+longestRound-1)/longestRound))
	for round := range rounds {
		seed := first + uint64(round)
		l := base(round)
		coherency, caching := [...]string{"ro-aries", "aries-sd"}[seed%2], seed/2%2 == 0
		l.nodes = 3 + int(seed%3)
		l.format, l.proxied, l.rigged = smallVolume, true, l.nodes > 3
		l.flags = slices.Concat(smallPool, []string{
			"--coherency", coherency, fmt.Sprint("--lock-caching=", caching), "--policy", [...]string{"1-dpl", "adaptive", "lru", "adaptive", "1-lru"}[seed%5],
		})
		t.Run(fmt.Sprintf("seed=%d,%s,caching=%t,nodes=%d", seed, coherency, caching, l.nodes), func(t *testing.T) {
			rate := *rateFlag
			if *durationFlag == 0 { // the rounds of a short share run side by side
				t.Parallel()
				rate /= modes
			}
			runRound(t, l, seed, rate, duration/time.Duration(rounds))
		})
	}
}

func runRound(t *testing.T, l layout, seed uint64, rate int, duration time.Duration) {
	c := startCluster(t, l)
	users := c.plainUsers()
	if l.nodes >= len(protocols) {
		copy(users, c.cachingUsers(seed))
	}
	load := startLoad(t, seed, rate, users...)
	n := &nemesis{cluster: c, load: load, random: rand.New(rand.NewPCG(seed, seed))}
	n.run(duration)
	c.awaitTidy()

	// The last word is the volume's alone.
	n.note("the end")
	c.killAll()
	load.halt()
	c.check()
	c.wipe(0)
	c.start(0)
	load.verify(c.dial(0))
	t.Logf("%d faults", n.count)
}

// plainUsers returns a client tied to each node, which stays with it through any
// fault, and one that moves among them all.
func (c *cluster) plainUsers() (users []user) {
	for i := range c.nodes {
		users = append(users, user{client: c.dial(i)})
	}
	return append(users, user{client: dial(c.t, client.Options{Addrs: c.addrsFrom(0)})})
}

var protocols = []client.Protocol{client.DeferredLocking, client.C2PL, client.AOCC, client.O2PL}

// cachingUsers returns a client of each protocol, each on a node of its own. Some
// may move to other nodes, and some keep their rows in a file that they share.
func (c *cluster) cachingUsers(seed uint64) (users []user) {
	random, shared := rand.New(rand.NewPCG(seed, 1)), filepath.Join(c.t.TempDir(), "rows")
	for node, i := range random.Perm(len(protocols)) {
		cache := &client.RowCacheOptions{Protocol: protocols[i], Revalidation: client.Revalidation(random.IntN(int(client.BCV) + 1)), Size: 4 * size.MiB}
		if cache.Protocol != client.O2PL && random.IntN(2) == 0 {
			cache.SharedFile = shared
		}
		addrs := c.addrsFrom(node)
		if random.IntN(2) == 0 {
			addrs = addrs[:1]
		}
		users = append(users, user{dial(c.t, client.Options{Addrs: addrs, RowCache: cache}), true})
	}
	return users
}
