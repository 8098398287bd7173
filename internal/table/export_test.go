package table

import (
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/space"
)

// EndEpochSoon winds the clock of key's leaf on to two commits before the end of its epoch.
func (t *Table) EndEpochSoon(key []byte) error {
	p, err := t.lockKey(key, intent{mode: lock.Write}, func(leaf, int) {})
	if err != nil {
		return err
	}
	l, err := t.seizeLeaf(p)
	if err != nil {
		return err
	}
	l.setClock((t.id+1)<<epochBits - 2)
	return t.tx.space.Write(p, space.Image(l))
}
