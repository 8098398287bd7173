package table

import (
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
)

// Table is a table as one transaction sees it.
type Table struct {
	tx *Tx
	entry
	tree
	gone     bool // dropped by this transaction
	optional bool // a system table that may not use the reserve
}

// Row is a key with its value. The version is 0 if the transaction wrote the row itself.
type Row struct {
	Key, Value []byte
	Version    uint64
}

// Name returns the table's name.
func (t *Table) Name() string { return t.name }

// ID tells the table from earlier and later ones of the same name.
func (t *Table) ID() uint64 { return t.id }

func (t *Table) usable(mode lock.Mode) error {
	if err := t.tx.Permit(mode); err != nil || !t.gone {
		return err
	}
	return fmt.Errorf("%w: %q was dropped by this transaction", errs.ErrNoTable, t.name)
}

func (t *Table) permit(key []byte, mode lock.Mode) error {
	switch {
	case len(key) == 0:
		return fmt.Errorf("%w: the key is empty", errs.ErrInvalid)
	case len(key) > MaxKey:
		return fmt.Errorf("%w: the key has %d bytes, and the limit is %d", errs.ErrTooLarge, len(key), MaxKey)
	}
	return t.usable(mode)
}

// Get returns a copy of a key's value, or errs.ErrNotFound.
func (t *Table) Get(key []byte) (value []byte, version uint64, err error) {
	row, err := t.lookUp(key, lock.Read, []byte{})
	return row.Value, row.Version, err
}

// GetForUpdate is Get for a key that the transaction will write.
func (t *Table) GetForUpdate(key []byte) (value []byte, version uint64, err error) {
	row, err := t.lookUp(key, lock.Write, []byte{})
	return row.Value, row.Version, err
}

// Version locks a key and returns its committed version, or 0 if it is absent.
func (t *Table) Version(key []byte, mode lock.Mode) (version uint64, err error) {
	_, err = t.lockKey(key, intent{mode: mode}, func(l leaf, i int) {
		if i >= 0 {
			version = l.cell(i).version
		}
	})
	return version, err
}

// lookUp appends a key's value to buffer. The row that it returns has no Key.
func (t *Table) lookUp(key []byte, mode lock.Mode, buffer []byte) (Row, error) {
	var row Row
	var spilled bool
	p, err := t.lockKey(key, intent{mode: mode}, func(l leaf, i int) {
		if i >= 0 {
			c := l.cell(i)
			row.Value, row.Version, spilled = append(buffer, c.value...), c.version, c.spilled
		}
	})
	if err != nil {
		return Row{}, err
	}
	if own := t.tx.changeOf(p).editOf(key); own != nil {
		if own.deleted {
			return Row{}, errs.ErrNotFound
		}
		return Row{Value: append(buffer, own.value...)}, nil
	}
	if row.Version == 0 {
		return Row{}, errs.ErrNotFound
	}
	if spilled {
		row.Value, err = t.tx.readSpill(decodeSpill(row.Value))
	}
	return row, err
}

// lockKey locks a key, shows its committed leaf with its index there or -1, and returns the leaf's page.
func (t *Table) lockKey(key []byte, in intent, see func(l leaf, i int)) (page.ID, error) {
	if err := t.permit(key, in.mode); err != nil {
		return 0, err
	}
	tx, h, goal := t.tx, hashOf(key), target{key: key}
	in.record = h.record()
	if slices.Contains(tx.contested, h) {
		in.mode = lock.Write
	}
	p, err := t.lockLeaf(goal, in, func(l leaf) bool {
		i := l.find(key, h)
		if i < 0 && !l.bounds().contain(goal) {
			return false
		}
		see(l, i)
		return true
	})
	if err != nil && in.mode == lock.Write && len(tx.contested) < maxContested {
		tx.contested = append(tx.contested, h)
	}
	return p, err
}

// Put sets a key's value. It copies both.
func (t *Table) Put(key, value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("%w: the value has %d bytes, and the limit is %d; store it as a blob", errs.ErrTooLarge, len(value), MaxValue)
	}
	return t.write(key, value, false)
}

// Delete removes a key if it is there.
func (t *Table) Delete(key []byte) error { return t.write(key, nil, true) }

func (t *Table) write(key, value []byte, deleted bool) error {
	tx := t.tx
	var was stored
	var room int
	var clock uint64
	p, err := t.lockKey(key, intent{mode: lock.Write, again: true}, func(l leaf, i int) {
		room, clock = l.room(), l.clock()
		if i >= 0 {
			was = storedAs(l.cell(i))
		}
	})
	if err != nil {
		return err
	}
	c := tx.changeOf(p)
	if deleted && was.size == 0 && c.editOf(key) == nil {
		return nil
	}
	if limit := tx.space.MaxWritePages() * tx.store.bodySize; tx.pending+len(key)+len(value) > limit {
		return fmt.Errorf("%w: a transaction can write about %d bytes with this pool and log; use several", errs.ErrTooLarge, limit)
	}
	if c == nil {
		if c, err = tx.newChange(t, p); err != nil {
			return tx.orBreak(err)
		}
	}
	c.room, c.clock = room, clock
	c.add(newEdit(key, value, deleted, was, tx.store.bodySize))
	if c.growth > tx.store.bodySize && !c.seized {
		// A split is certain, so the lock that it needs can stand in for those of further keys.
		_, err = t.seizeLeaf(p)
		c.seized = err == nil
	}
	return tx.orBreak(err)
}
