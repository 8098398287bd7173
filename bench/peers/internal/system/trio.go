package system

import (
	"context"

	"github.com/tarn-db/tarn/node"
)

// trio is three embedded nodes with fixed parts, for timing single steps. The
// leader runs no transactions, the holder caches every page, and the reader's
// pool is too small for a page to last until its next use.
type trio struct{ embedded }

// The routes to a trio's nodes. The first node leads.
const (
	Holder = 1
	Reader = 2
)

func (t *trio) start(ctx context.Context, c Config) error {
	if err := loadVolume(ctx, c, 0); err != nil {
		return err
	}
	for _, o := range []node.Options{{}, Holder: {PoolSize: c.Cache}, Reader: {PoolSize: smallestPool, Policy: "lru"}} {
		if err := t.open(ctx, c, o); err != nil {
			return err
		}
	}
	return preheat(ctx, &embedded{nodes: t.nodes[Holder:]}, c, 1)
}
