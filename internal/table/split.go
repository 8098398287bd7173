package table

import (
	"slices"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

// recentCommits is how lately the row before a new one must have been written
// for the keys to count as ascending.
const recentCommits = 4

// packed is how far pages are filled by ascending keys. The rest is for stragglers.
func packed(bodySize int) int { return bodySize * 15 / 16 }

// evenly is how far to fill pages so that total bytes spread alike over the fewest.
func evenly(total, bodySize int) int { return total / (total/packed(bodySize) + 1) }

// rewrite locks the whole leaf and replaces it with as many as its rows need after the edits.
func (c *leafChange) rewrite() error {
	t, size := c.table, c.table.tx.store.bodySize
	old, err := t.seizeLeaf(c.page)
	if err != nil {
		return err
	}
	c.version, c.thinned = old.clock()+1, false
	rows := c.merge(old.cells(make([]cell, 0, old.count())), func(e *edit) cell { return e.cell(c.version) })
	pieces := cutLeaf(piece{old.bounds(), rows}, c.version, size)
	pages := []page.ID{c.page}
	if len(pieces) > 1 {
		fresh, err := t.alloc(len(pieces) - 1)
		if err != nil {
			return err
		}
		pages = append(pages, fresh...)
	}
	links := make([]link, len(pieces))
	for i, p := range pieces {
		links[i] = link{low: p.low, page: pages[i]}
		if err := t.tx.space.Write(pages[i], space.Image(newLeaf(size, t.id, c.version, p.bounds, p.rows))); err != nil {
			return err
		}
	}
	return t.adopt(target{key: c.edits[0].key}, 1, links)
}

// piece is the content of a leaf, which may be too much for one.
type piece struct {
	bounds
	rows []cell
}

func (p piece) size() int { return leafSize(p.bounds, p.rows) }

// cutAt divides p before row i, at the shortest key that does so.
func (p piece) cutAt(i int) (left, right piece) {
	next := p.rows[i].key
	between := next[:sharedLen(p.rows[i-1].key, next)+1]
	return piece{bounds{p.low, between}, p.rows[:i]}, piece{bounds{between, p.high}, p.rows[i:]}
}

// cutLeaf divides p into pieces that fit a page. The rows of the given version are the new ones.
func cutLeaf(p piece, version uint64, bodySize int) []piece {
	total := p.size()
	if total <= bodySize {
		return []piece{p}
	}
	first := slices.IndexFunc(p.rows, func(c cell) bool { return c.version == version })
	if first <= 0 || p.rows[first-1].version+recentCommits < version {
		return p.pack(evenly(total, bodySize), bodySize)
	}
	// Ascending keys will not come back to the pages that they leave behind.
	end := first
	for end < len(p.rows) && p.rows[end].version == version {
		end++
	}
	pieces := p.pack(packed(bodySize), bodySize)
	if beyond := len(p.rows) - end; beyond < len(pieces[len(pieces)-1].rows) {
		return pieces
	}
	// The keys are ascending towards older rows, which are best moved out of their way.
	left, right := p.cutAt(end)
	return append(left.pack(packed(bodySize), bodySize), right.pack(packed(bodySize), bodySize)...)
}

// pack cuts pieces of about fill bytes off p until the rest fits a page.
func (p piece) pack(fill, bodySize int) (pieces []piece) {
	for rest := p.size() - len(p.low); rest+len(p.low) > bodySize; {
		n := 1
		for size := leafHeader + p.rows[0].size(); n < len(p.rows)-1 && size < fill; n++ {
			size += p.rows[n].size()
		}
		left, right := p.cutAt(n)
		for left.size() > bodySize {
			left, right = p.cutAt(len(left.rows) - 1)
		}
		pieces, p = append(pieces, left), right
		rest -= leafSize(bounds{}, left.rows) - leafHeader
	}
	return append(pieces, p)
}

// adopt links new pages into the given level. Links has the page that they
// were split from, which goal leads to, and then the new ones.
func (t *Table) adopt(goal target, level int, links []link) error {
	if len(links) == 1 {
		return nil
	}
	n, i, err := t.lockParent(goal, level, links[0].page)
	if err != nil {
		return err
	}
	atEnd := i == len(n.links)-1
	n.links = slices.Insert(n.links, i+1, links[1:]...)
	if n.page != t.root {
		if links, err = t.spread(n, atEnd, n.page); err != nil {
			return err
		}
		return t.adopt(goal, level+1, links)
	}
	// The root stays where the catalog says it is, so the tree grows below it.
	for innerSize(n.links) > t.tx.store.bodySize {
		if n.links, err = t.spread(n, atEnd); err != nil {
			return err
		}
		n.level++
	}
	return t.writeInner(n)
}

// spread writes the links of n to as many pages as they need, starting with
// the given ones, and returns links to those.
func (t *Table) spread(n *inner, ascending bool, pages ...page.ID) ([]link, error) {
	size := t.tx.store.bodySize
	fill := packed(size)
	if !ascending {
		fill = evenly(innerSize(n.links), size)
	}
	groups := groupLinks(n.links, fill, size)
	if len(groups) > len(pages) {
		fresh, err := t.alloc(len(groups) - len(pages))
		if err != nil {
			return nil, err
		}
		pages = append(pages, fresh...)
	}
	above := make([]link, len(groups))
	for i, group := range groups {
		above[i] = link{low: group[0].low, page: pages[i]}
		if err := t.writeInner(&inner{page: pages[i], table: t.id, level: n.level, links: group}); err != nil {
			return nil, err
		}
	}
	return above, nil
}

// groupLinks cuts groups of about fill bytes off links until the rest fits a page.
func groupLinks(links []link, fill, bodySize int) (groups [][]link) {
	for innerSize(links) > bodySize {
		n := 1
		for size := innerSize(links[:1]); size < fill && size+links[n].size() <= bodySize; n++ {
			size += links[n].size()
		}
		groups, links = append(groups, links[:n]), links[n:]
	}
	return append(groups, links)
}
