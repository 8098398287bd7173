package host

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/page"
)

// shownLocks bounds what `tarn locks` lists.
const shownLocks = 1000

// locksCall asks a node for its transactions' locks. The leader knows nothing of those under a lease.
const locksCall mesh.Call[admin.None, []admin.Lock] = "locks"

// Locks implements admin.Operator.
func (h *Host) Locks(ctx context.Context, _ admin.None) ([]admin.Lock, error) {
	locks := []admin.Lock{}
	for _, slot := range liveSlots(h.view()) {
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		more, err := locksCall.Ask(ctx, h.mesh, slot.Addr, admin.None{})
		cancel()
		if err != nil {
			return nil, fmt.Errorf("cannot ask %s for its locks: %w", slot.Name, err)
		}
		locks = append(locks, more...)
	}
	return h.nameTables(ctx, orderLocks(locks)), nil
}

// orderLocks puts the pages that have waiters first, and on each the holders.
func orderLocks(locks []admin.Lock) []admin.Lock {
	contended := map[uint64]bool{}
	for _, l := range locks {
		contended[l.Page] = contended[l.Page] || !l.Granted
	}
	slices.SortStableFunc(locks, func(a, b admin.Lock) int {
		return cmp.Or(trueFirst(contended[a.Page], contended[b.Page]), cmp.Compare(a.Page, b.Page), trueFirst(a.Granted, b.Granted))
	})
	return locks[:min(len(locks), shownLocks)]
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func (h *Host) nameTables(ctx context.Context, locks []admin.Lock) []admin.Lock {
	var pages []page.ID
	for _, l := range locks {
		pages = append(pages, page.ID(l.Page))
	}
	owners := h.owners(ctx, slices.Compact(pages))
	for i := range locks {
		locks[i].Table = owners[page.ID(locks[i].Page)]
	}
	return locks
}

func (h *Host) ownLocks(context.Context, admin.None) (locks []admin.Lock, err error) {
	m := h.Member()
	if m == nil {
		return nil, nil
	}
	for _, l := range m.Locks(shownLocks) {
		shown := admin.Lock{
			Page: uint64(l.Page), Record: fmt.Sprint(uint64(l.Record)), Mode: l.Mode.String(),
			Node: h.config.Name, Txn: l.Txn.String(), Granted: l.Granted,
		}
		if l.Record == lock.Whole {
			shown.Record = "all"
		}
		locks = append(locks, shown)
	}
	return locks, nil
}
