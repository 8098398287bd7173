package table

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

// The catalog is a table with a fixed root. It has a row for each other table,
// keyed by class and name, and two counters that are changed in place.
const (
	catalogID   = 1
	catalogRoot = space.FirstSeed

	droppedKey = "d" // the root of the table dropped last that is not yet freed, or 0
	nextIDKey  = "n"
)

var catalogTree = tree{id: catalogID, root: catalogRoot}

type class byte

const (
	catalogClass class = 0
	systemClass  class = 's'
	userClass    class = 't'
)

// entry names a table.
type entry struct {
	class class
	name  string
}

func (e entry) key() []byte { return append([]byte{byte(e.class)}, e.name...) }

func (e entry) String() string {
	switch e.class {
	case catalogClass:
		return "the catalog"
	case systemClass:
		return fmt.Sprintf("system table %q", e.name)
	}
	return fmt.Sprintf("table %q", e.name)
}

// tree is the value of a table's row in the catalog. Only watched ever changes.
type tree struct {
	id      uint64
	root    page.ID
	watched bool
}

const treeSize = 17

func (t tree) encode() []byte {
	var watched byte
	if t.watched {
		watched = 1
	}
	return append(le.AppendUint64(le.AppendUint64(nil, t.id), uint64(t.root)), watched)
}

func decodeTree(value []byte) tree {
	return tree{id: le.Uint64(value), root: page.ID(le.Uint64(value[8:])), watched: value[16] != 0}
}

// An epoch is a run of 2^32 versions. A table starts in the epoch that its id
// numbers, and so above all versions of an earlier table of its name. A leaf may
// use up its epoch, so a commit within epochMargin of the end takes the next
// epoch's number out of the ids that are left.
const (
	epochBits   = 32
	epochMargin = 1 << 20
)

// images returns the first root and leaf of the tree. The root is an inner page from the start.
func (t tree) images(bodySize int, firstLeaf page.ID, cells []cell) (root, only space.Image) {
	n := inner{table: t.id, level: 1, links: []link{{page: firstLeaf}}}
	return n.encode(bodySize), space.Image(newLeaf(bodySize, t.id, t.id<<epochBits, bounds{}, cells))
}

func catalogSeeds(bodySize int) [space.SeedPages]space.Image {
	const version = catalogID << epochBits
	root, only := catalogTree.images(bodySize, catalogRoot+1, []cell{
		{key: []byte(droppedKey), value: le.AppendUint64(nil, 0), version: version},
		{key: []byte(nextIDKey), value: le.AppendUint64(nil, catalogID+1), version: version},
	})
	return [...]space.Image{root, only}
}

// NewID returns a number that no other committed transaction gets.
func (tx *Tx) NewID() (uint64, error) {
	id, err := tx.counter(nextIDKey, lock.Write)
	if err != nil {
		return 0, err
	}
	return id, tx.setCounter(nextIDKey, id+1)
}

// guardEpochs keeps new tables out of the epochs that changed leaves are about to enter.
func (tx *Tx) guardEpochs() error {
	for _, c := range tx.changes {
		entering := (c.clock + epochMargin) >> epochBits
		if entering == c.clock>>epochBits {
			continue
		}
		next, err := tx.counter(nextIDKey, lock.Read)
		if err == nil && next <= entering {
			err = tx.setCounter(nextIDKey, entering+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (tx *Tx) counter(key string, mode lock.Mode) (uint64, error) {
	row, err := tx.catalog.lookUp([]byte(key), mode, []byte{})
	if err != nil {
		return 0, err
	}
	return le.Uint64(row.Value), nil
}

func (tx *Tx) setCounter(key string, n uint64) error {
	return tx.catalog.Put([]byte(key), le.AppendUint64(nil, n))
}
