package table

import (
	"bytes"
	"iter"
	"maps"
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

// SystemRows yields the rows of a system table, offline. A missing table has none.
type SystemRows func(name string) iter.Seq[Row]

// Census is what Check found.
type Census struct {
	Tables int    // users' tables
	Rows   uint64 // in them
	NextID uint64 // no id that has been given out is this high

	audit  *space.Audit
	system map[string]tree // not yet walked
}

// Check verifies the catalog, users' tables and dropped tables. The caller
// then reads the system tables that it knows, and calls Finish.
func Check(a *space.Audit) *Census {
	c := &Census{audit: a, system: map[string]tree{}}
	if a.Empty() {
		return c
	}
	var catalog []Row
	c.walk(entry{}, catalogTree, func(r Row) { catalog = append(catalog, r) })
	if len(catalog) < 2 || !isCounter(catalog[0], droppedKey) || !isCounter(catalog[1], nextIDKey) {
		a.Problem("the catalog: its counters are missing")
		return c
	}
	c.NextID = le.Uint64(catalog[1].Value)
	for _, r := range catalog[2:] {
		e := entry{class(r.Key[0]), string(r.Key[1:])}
		switch {
		case len(r.Value) != treeSize || e.class != userClass && e.class != systemClass:
			a.Problem("the catalog: row %q is malformed", r.Key)
		case e.class == systemClass:
			c.system[e.name] = decodeTree(r.Value)
		default:
			c.Tables++
			c.walk(e, decodeTree(r.Value), func(Row) { c.Rows++ })
		}
	}
	for root := page.ID(le.Uint64(catalog[0].Value)); root != 0; {
		w := walker{Census: c, owner: "a dropped table", dropped: true, visit: func(Row) {}}
		root = w.root(tree{root: root})
	}
	return c
}

func isCounter(r Row, key string) bool { return string(r.Key) == key && len(r.Value) == 8 }

// SystemRows verifies a system table and yields its rows. It can do so once for each table.
func (c *Census) SystemRows(name string) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		at, ok := c.system[name]
		if !ok {
			return
		}
		delete(c.system, name)
		c.walk(entry{systemClass, name}, at, func(r Row) { ok = ok && yield(r) })
	}
}

// Finish verifies the system tables that nobody has read.
func (c *Census) Finish() {
	for _, name := range slices.Sorted(maps.Keys(c.system)) {
		c.walk(entry{systemClass, name}, c.system[name], func(Row) {})
	}
}

func (c *Census) walk(e entry, at tree, visit func(Row)) {
	w := walker{Census: c, owner: e.String(), visit: visit}
	w.root(at)
}

// walker verifies one tree.
type walker struct {
	*Census
	owner   string
	table   uint64
	dropped bool // its id is unknown, and its last pages may have been freed
	visit   func(Row)
}

func (w *walker) problem(p page.ID, what string) {
	w.audit.Problem("%s: %v", w.owner, &page.DamagedError{Page: p, Reason: what})
}

// root verifies the tree, and returns the root of the next dropped table.
func (w *walker) root(at tree) page.ID {
	n := w.claimInner(at.root)
	if n == nil {
		return 0
	}
	w.table = at.id
	if w.dropped {
		w.table = n.table
	}
	w.inner(n, n.level, bounds{})
	return n.next
}

func (w *walker) claimInner(p page.ID) *inner {
	body, ok := w.audit.Claim(p, space.KindInner, w.owner)
	if !ok {
		return nil
	}
	n := decodeInner(p, body)
	if n == nil {
		w.problem(p, "its links are malformed")
	}
	return n
}

func (w *walker) inner(n *inner, level int, within bounds) {
	if n.table != w.table || n.level != level {
		w.problem(n.page, "it belongs to another table or level")
		return
	}
	n.links[0].low = within.low
	for i, l := range n.links {
		b := bounds{l.low, within.high}
		if i+1 < len(n.links) {
			b.high = n.links[i+1].low
		}
		if (len(b.high) > 0 || i+1 < len(n.links)) && bytes.Compare(b.low, b.high) >= 0 {
			w.problem(n.page, "its keys are out of order")
		}
		if level == 1 {
			w.leaf(l.page, b)
		} else if child := w.claimInner(l.page); child != nil {
			w.inner(child, level-1, b)
		}
	}
}

func (w *walker) leaf(p page.ID, within bounds) {
	body, ok := w.audit.Claim(p, space.KindLeaf, w.owner)
	if !ok {
		return
	}
	l := leaf(body)
	if flaw := w.flawOf(l, within); flaw != "" {
		w.problem(p, flaw)
		return
	}
	for _, c := range l.cells(nil) {
		row := Row{Key: c.key, Value: c.value, Version: c.version}
		if c.spilled {
			if row.Value = w.spill(decodeSpill(c.value)); row.Value == nil {
				continue
			}
		}
		w.visit(row)
	}
}

func (w *walker) flawOf(l leaf, within bounds) string {
	switch {
	case !l.belongsTo(w.table):
		return "it belongs to another table"
	case !l.wellFormed():
		return "its cells are malformed"
	case !bytes.Equal(l.bounds().low, within.low) || !w.dropped && !bytes.Equal(l.bounds().high, within.high):
		return "its range of keys is not the one that its parent gives it"
	case w.NextID != 0 && l.clock()>>epochBits >= w.NextID:
		return "its versions reach into those of tables yet to be made"
	}
	var before []byte
	for i, c := range l.cells(nil) {
		switch {
		case bytes.Compare(before, c.key) >= 0 || !within.contain(target{key: c.key}):
			return "its keys are out of order"
		case l.find(c.key, hashOf(c.key)) != i:
			return "a key has the wrong tag"
		case c.version == 0 || c.version > l.clock():
			return "a row's version is ahead of the page's"
		case len(c.key) > MaxKey || c.spilled && decodeSpill(c.value).length > MaxValue:
			return "a row is too long"
		}
		before = c.key
	}
	return ""
}

// spill returns a long value, or nil if it is damaged.
func (w *walker) spill(s spill) []byte {
	head, whole := w.audit.Claim(s.head, space.KindValue, w.owner)
	if !whole {
		return nil
	}
	tail, start := s.parseHead(head)
	value := append(make([]byte, 0, s.length), start...)
	for _, p := range tail {
		body, ok := w.audit.Claim(p, space.KindValue, w.owner)
		if whole = whole && ok; whole {
			value = s.extend(value, body)
		}
	}
	if !whole {
		return nil
	}
	return value
}
