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
)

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
