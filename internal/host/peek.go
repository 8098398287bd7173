package host

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/table"
)

const (
	// peekTimeout bounds the wait for facts that lie in pages, so that status
	// answers also while the disk hangs.
	peekTimeout = 300 * time.Millisecond
	usageMaxAge = 10 * time.Second
)

// usage is the number of pages in use. It is counted only while someone looks.
type usage struct {
	pages atomic.Uint64

	mu      sync.Mutex
	began   time.Time
	counted chan struct{}
}

// countUsage starts a count if the last is old. The channel is closed when the latest has ended.
func (h *Host) countUsage() <-chan struct{} {
	u := &h.usage
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Since(u.began) < usageMaxAge || h.Why() != "" {
		return u.counted
	}
	counted := make(chan struct{})
	u.began, u.counted = time.Now(), counted
	go func() {
		defer close(counted)
		ctx, cancel := context.WithTimeout(h.ctx, usageMaxAge)
		defer cancel()
		_ = h.Run(ctx, false, func(tx *table.Tx) error { // after a failure the old count stands
			pages, err := tx.Space().UsedPages()
			if err == nil {
				u.pages.Store(pages)
			}
			return err
		})
	}()
	return counted
}

// owners names the tables that pages belong to, as far as that can be found out quickly.
func (h *Host) owners(ctx context.Context, pages []page.ID) map[page.ID]string {
	var mu sync.Mutex
	owners := map[page.ID]string{}
	if len(pages) > 0 {
		h.peek(ctx, func(ctx context.Context) {
			_ = h.Run(ctx, false, func(tx *table.Tx) error { // the rest stay unnamed
				for _, id := range pages {
					owner, err := tx.Owner(id)
					if err != nil {
						return err
					}
					mu.Lock()
					owners[id] = owner
					mu.Unlock()
				}
				return nil
			})
		})
	}
	mu.Lock()
	defer mu.Unlock()
	return maps.Clone(owners)
}

// peek waits for look no longer than peekTimeout, even if that is stuck in I/O.
func (h *Host) peek(ctx context.Context, look func(context.Context)) {
	if h.Why() != "" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, peekTimeout)
	go func() {
		defer cancel()
		look(ctx)
	}()
	<-ctx.Done()
}
