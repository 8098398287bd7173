package replacement

import (
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// pool is the least that drives a policy: one node's frames, without contents.
type pool struct {
	Policy
	size   int
	frames map[uint64]Frame
	pages  []uint64
}

func newPool(t *testing.T, name string, size int) *pool {
	return &pool{Policy: mustNew(t, name, size), size: size, frames: map[uint64]Frame{}}
}

func (p *pool) admit(page Page) Frame {
	f := Frame(len(p.pages))
	if len(p.pages) < p.size {
		p.pages = append(p.pages, page.ID)
	} else {
		f = p.victim()
		p.Remove(f)
		delete(p.frames, p.pages[f])
	}
	p.frames[page.ID], p.pages[f] = f, page.ID
	p.Admit(f, page)
	return f
}

func (p *pool) victim() Frame {
	for f := range p.Victims {
		return f
	}
	return none
}

func (p *pool) access(id uint64) (f Frame, hit bool) {
	if f, hit = p.frames[id]; !hit {
		f = p.admit(Page{ID: id})
	}
	p.Touch(f)
	return f, hit
}

// hitRatio measures the second half of n accesses.
func (p *pool) hitRatio(n int, page func(i int) uint64) float64 {
	hits := 0
	for i := range n {
		if _, hit := p.access(page(i)); hit && i >= n/2 {
			hits++
		}
	}
	return float64(hits) / float64(n/2)
}

func TestAdaptiveYieldsEveryOccupiedFrameOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy, lru := mustNew(t, "adaptive", 8), mustNew(t, "lru", 8)
		for range 100 {
			event := drawEvent(t)
			for range rapid.IntRange(1, 40).Draw(t, "repeats") {
				event(policy)
				event(lru)
			}
			if got, want := slices.Sorted(policy.Victims), slices.Sorted(lru.Victims); !slices.Equal(got, want) {
				t.Fatalf("victims %v, occupied frames %v", got, want)
			}
		}
	})
}

func TestAdaptiveNearsTheBestHitRatio(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for name, c := range map[string]struct {
		page func(i int) uint64
		best float64
	}{
		"loop of twice the pool": {func(i int) uint64 { return uint64(i % 512) }, 0.5},
		"hot set under a scan": {func(i int) uint64 {
			if i%2 == 0 {
				return random.Uint64N(240)
			}
			return uint64(1000 + i)
		}, 0.5},
		"sliding window": {func(i int) uint64 { return uint64(i/50) + random.Uint64N(200) }, 0.98},
	} {
		if got := newPool(t, "adaptive", 256).hitRatio(100_000, c.page); got < 0.9*c.best {
			t.Errorf("%s: hit ratio %.3f, where %.2f is possible", name, got, c.best)
		}
	}
}

func TestAdaptiveEvictsByWhatALossCosts(t *testing.T) {
	p := newPool(t, "adaptive", 4)
	for id := range uint64(4) {
		p.access(id)
	}
	p.SetDirty(0, true)
	p.Received(2, Transfer{})
	p.Sent(3, Transfer{ForUpdate: true})
	if got, want := slices.Collect(p.Victims), []Frame{3, 2, 1, 0}; !slices.Equal(got, want) {
		t.Fatalf("victims %v, want stale, second copy, last copy, dirty: %v", got, want)
	}
}

func TestAdaptiveKeepsASecondCopyOfAVeryHotPage(t *testing.T) {
	const root = 1 << 20
	p, random, fetches := newPool(t, "adaptive", 256), rand.New(rand.NewPCG(1, 1)), 0
	for range 20_000 {
		if f, hit := p.access(root); !hit {
			p.Received(f, Transfer{})
			fetches++
		}
		p.access(random.Uint64N(10_000))
	}
	if fetches > 1000 {
		t.Fatalf("fetched the page %d times for 20,000 uses", fetches)
	}
}

func TestOnlyAnIdleNodeHasRoomForGuests(t *testing.T) {
	busy, idle, random := newPool(t, "adaptive", 256), newPool(t, "adaptive", 256), rand.New(rand.NewPCG(1, 1))
	for id := range uint64(256) {
		idle.access(id)
	}
	taken := map[*pool]int{}
	for i := range uint64(20_000) {
		busy.access(random.Uint64N(256))
		for _, p := range []*pool{busy, idle} {
			if i%10 == 0 && len(p.pages) == p.size && p.Room(1) == 1 {
				p.admit(Page{ID: 1000 + i, Guest: true})
				taken[p]++
			}
		}
	}
	if taken[idle] < 1800 || taken[busy] > 200 {
		t.Fatalf("of 2,000 guests the idle node took %d and the busy one %d", taken[idle], taken[busy])
	}
}
