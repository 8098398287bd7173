package table

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tarn-db/tarn/internal/errs"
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

// A table's versions start at its id times 2^32, so a table made anew starts
// above all versions of its namesake. A leaf may use up its epoch and enter
// the next: commits in the last epochMargin versions keep that from new tables.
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

// CheckName returns an error unless name can name a table or a record file.
func CheckName(name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: the name is empty", errs.ErrInvalid)
	case len(name) > MaxName:
		return fmt.Errorf("%w: the name has %d bytes, and the limit is %d", errs.ErrTooLarge, len(name), MaxName)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("%w: the name %q must be UTF-8 text without control characters", errs.ErrInvalid, name)
	}
	return nil
}

// Table opens a table.
func (tx *Tx) Table(name string) (*Table, error) { return tx.open(entry{userClass, name}, lock.Read) }

// CreateTable makes an empty table.
func (tx *Tx) CreateTable(name string) (*Table, error) {
	t, created, err := tx.create(entry{userClass, name})
	if err == nil && !created {
		return nil, fmt.Errorf("%s %w", t.entry, errs.ErrExists)
	}
	return t, err
}

// EnsureTable opens a table, making it first if it is missing.
func (tx *Tx) EnsureTable(name string) (*Table, error) { return tx.ensure(entry{userClass, name}) }

// SystemTable opens a table that users cannot see. If it is missing, a writable transaction makes it.
func (tx *Tx) SystemTable(name string) (*Table, error) {
	if !tx.writable {
		return tx.open(entry{systemClass, name}, lock.Read)
	}
	return tx.ensure(entry{systemClass, name})
}

func (tx *Tx) ensure(e entry) (*Table, error) {
	t, err := tx.open(e, lock.Read)
	if errors.Is(err, errs.ErrNoTable) {
		t, _, err = tx.create(e)
	}
	return t, err
}

// open locks the table's row in the catalog, which keeps it from being dropped.
func (tx *Tx) open(e entry, mode lock.Mode) (*Table, error) {
	if err := tx.Permit(mode); err != nil {
		return nil, err
	}
	t := &tx.first
	if t.entry != e || t.gone {
		t = tx.opened[e]
	}
	if t != nil && !t.gone && mode == lock.Read {
		return t, nil
	}
	if err := CheckName(e.name); err != nil {
		return nil, err
	}
	if at, ok := tx.store.systemTree(e); ok {
		return tx.remember(e, at), nil
	}
	var value [treeSize]byte
	row, err := tx.catalog.lookUp(e.key(), mode, value[:0])
	switch {
	case errors.Is(err, errs.ErrNotFound):
		return nil, fmt.Errorf("%w: %q", errs.ErrNoTable, e.name)
	case err != nil:
		return nil, err
	case t != nil && !t.gone:
		return t, nil
	}
	at := decodeTree(row.Value)
	if e.class == systemClass && row.Version != 0 {
		tx.store.systemTrees.Store(e.name, at)
	}
	return tx.remember(e, at), nil
}

// systemTree finds a system table that is known to exist. None is ever dropped, so that takes no lock.
func (s *Store) systemTree(e entry) (tree, bool) {
	if e.class == systemClass {
		if at, ok := s.systemTrees.Load(e.name); ok {
			return at.(tree), true
		}
	}
	return tree{}, false
}

// remember makes the one handle that the transaction has for a table.
func (tx *Tx) remember(e entry, at tree) *Table {
	if tx.first.tx == nil {
		tx.first = Table{tx: tx, entry: e, tree: at}
		return &tx.first
	}
	t := &Table{tx: tx, entry: e, tree: at}
	if tx.opened == nil {
		tx.opened = map[entry]*Table{}
	}
	tx.opened[e] = t
	return t
}

// create opens a table for a change to the catalog, and makes it if it is missing.
func (tx *Tx) create(e entry) (t *Table, created bool, err error) {
	if t, err = tx.open(e, lock.Write); !errors.Is(err, errs.ErrNoTable) {
		return t, false, err
	}
	id, err := tx.NewID()
	if err != nil {
		return nil, false, err
	}
	pages, err := (&Table{tx: tx, entry: e}).alloc(2)
	if err != nil {
		return nil, false, err
	}
	at := tree{id: id, root: pages[0]}
	root, only := at.images(tx.store.bodySize, pages[1], nil)
	tx.reshaped = append(tx.reshaped, at.root)
	err = errors.Join(tx.space.Write(pages[0], root), tx.space.Write(pages[1], only))
	if err == nil {
		err = tx.catalog.Put(e.key(), at.encode())
	}
	if err != nil {
		return nil, false, tx.orBreak(err)
	}
	return tx.remember(e, at), true, nil
}

// DropTable deletes a table. Its pages are freed after the commit; until then
// they hang on a list through its root, so that dropping needs no free page.
func (tx *Tx) DropTable(name string) error {
	t, err := tx.open(entry{userClass, name}, lock.Write)
	if err != nil {
		return err
	}
	before, err := tx.counter(droppedKey, lock.Write)
	if err != nil {
		return err
	}
	root, err := tx.lockInner(t.root, lock.Write)
	if err != nil {
		return err
	}
	if root == nil || root.table != t.id {
		return t.misplaced(t.root)
	}
	root.next = page.ID(before)
	t.gone = true
	tx.dropped = append(tx.dropped, t)
	return tx.orBreak(errors.Join(t.withdraw(), t.writeInner(root), tx.setCounter(droppedKey, uint64(t.root)), tx.catalog.Delete(t.key())))
}

// Tables lists users' tables in order.
func (tx *Tx) Tables() (names []string, err error) {
	err = tx.catalog.Scan(Range{Prefix: []byte{byte(userClass)}, KeysOnly: true}, func(r Row) bool {
		names = append(names, string(r.Key[1:]))
		return true
	})
	return names, err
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
