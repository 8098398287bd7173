package leader

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
)

const (
	// ChurnWindow is the time over which recalls and moves are counted.
	ChurnWindow = 5 * time.Second
	// maxChurnPages bounds the pages counted in one window. A hot page shows up early.
	maxChurnPages = 4096
)

// churn counts how often each page changed hands, in this window and the last.
type churn struct {
	began         sched.Time
	current, last map[page.ID]int
}

func (c *churn) count(id page.ID) {
	if n := c.current[id]; n > 0 || len(c.current) < maxChurnPages {
		c.current[id] = n + 1
	}
}

func (c *churn) tick(now sched.Time) {
	if c.current == nil || now-c.began >= ChurnWindow {
		*c = churn{began: now, current: map[page.ID]int{}, last: c.current}
	}
}

// Contention says how often a page was recalled or moved in one window.
type Contention struct {
	Page  page.ID
	Count int
}

// Contended returns at most limit pages, the most contended first.
func (l *Leader) Contended(limit int) (pages []Contention) {
	counts := maps.Clone(l.churn.current)
	for id, n := range l.churn.last {
		counts[id] = max(counts[id], n)
	}
	for id, n := range counts {
		pages = append(pages, Contention{id, n})
	}
	slices.SortFunc(pages, func(a, b Contention) int { return cmp.Or(b.Count-a.Count, cmp.Compare(a.Page, b.Page)) })
	return pages[:min(len(pages), limit)]
}
