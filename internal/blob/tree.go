package blob

import (
	"errors"
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// The records of a root page. In an index, each entry is a record.
const (
	rootRecord lock.Record = iota // the header and all the root's entries
	pinRecord                     // stands for nothing: see Store.pin
)

const (
	// manyEntries is the most entries of an index that a reader locks one by one.
	manyEntries = 8
	// maxFreed bounds how long one transaction keeps others out of a blob.
	maxFreed = 16 << 10
)

// reach says how far up the tree a transaction takes write locks: on the
// entries of indexes lower than it. Most writes change only data pages. One
// that must change more starts again with a longer reach, since concurrent
// writers that upgraded their read locks would deadlock.
type reach int

const (
	reachData   reach = 0
	reachLeaves reach = 1
	reachRoot   reach = maxHeight + 1 // and so has the blob to itself
)

// errShortReach ends a transaction that has lengthened its reach.
var errShortReach = errors.New("the transaction needs stronger locks")

// content is one blob's tree as one transaction sees it. Reads do not show the
// transaction's own writes, so it carries out one operation.
type content struct {
	tx *space.Tx
	geometry
	ref
	header
	reach reach
	fresh bool // the root is new
	freed int  // pages, by this transaction
}

func openContent(tx *space.Tx, r ref, reach reach) (*content, error) {
	c := &content{tx: tx, geometry: geometryOf(tx.BodySize()), ref: r, reach: reach}
	return c, c.read(txn.Access{Page: r.root, Record: rootRecord, Mode: c.mode(reachRoot), Use: txn.Uncounted},
		func(body []byte) (err error) {
			c.header, err = decodeHeader(body, r)
			return err
		})
}

func newContent(tx *space.Tx, id uint64, h header) (*content, error) {
	pages, err := tx.Alloc(1)
	if err != nil {
		return nil, err
	}
	c := &content{tx: tx, geometry: geometryOf(tx.BodySize()), ref: ref{pages[0], id}, header: h, reach: reachRoot, fresh: true}
	return c, tx.Write(c.root, &patch{wipe: true, parts: []part{{0, h.encode(c.ref)}}})
}

func (c *content) read(a txn.Access, see func(body []byte) error) error {
	var seen error
	if err := c.tx.Read(a, func(body []byte) { seen = see(body) }); err != nil {
		return err
	}
	return seen
}

// mode returns the lock for what takes that reach to change.
func (c *content) mode(needed reach) lock.Mode {
	if c.reach >= needed {
		return lock.Write
	}
	return lock.Read
}

// require has the transaction start again if its reach is too short.
func (c *content) require(needed reach) error {
	if c.reach < needed {
		c.reach = needed
		return errShortReach
	}
	return nil
}

// reach returns what it takes to change the entries of b.
func (b branch) reach() reach {
	if b.inRoot() {
		return reachRoot
	}
	return reach(b.height + 1)
}

// amend adds to what the transaction writes in a page.
func (c *content) amend(id page.ID, at int, bytes []byte) error {
	p, ok := c.tx.Change(id).(*patch)
	if !ok {
		p = new(patch)
	}
	p.put(at, bytes)
	return c.tx.Write(id, p)
}

func (c *content) saveHeader() error {
	if err := c.require(reachRoot); err != nil {
		return err
	}
	return c.amend(c.root, 0, c.header.encode(c.ref))
}

func (c *content) setEntry(b branch, i int64, id page.ID) error {
	return c.amend(b.page, b.offset(i), le.AppendUint64(nil, uint64(id)))
}

// entries locks and returns the entries [from, to) of b.
func (c *content) entries(b branch, from, to int64) ([]page.ID, error) {
	ids := make([]page.ID, to-from)
	if b.fresh {
		return ids, nil
	}
	a := txn.Access{Page: b.page, Record: lock.Record(from), Mode: c.mode(b.reach()), Use: txn.Uncounted}
	switch {
	case b.inRoot():
		a.Record = rootRecord
	case c.reach == reachRoot, a.Mode == lock.Read && len(ids) > manyEntries:
		a.Record = lock.Whole
	case len(ids) > 1:
		each := make([]txn.Access, len(ids))
		for i := range each {
			each[i] = a
			each[i].Record += lock.Record(i)
		}
		if err := c.tx.Prefetch(each); err != nil {
			return nil, err
		}
	}
	return ids, c.read(a, func(body []byte) error {
		for i := range ids {
			ids[i] = b.entry(body, from+int64(i))
		}
		return b.verify(body)
	})
}

// place is where a data page is.
type place struct {
	page  page.ID // 0 for a hole
	fresh bool
}

// locate finds the data pages of e. It fills the holes for which wanted, if
// not nil, returns true.
func (c *content) locate(e extent, wanted func(extent) bool) ([]place, error) {
	places := make([]place, e.to-e.from)
	for _, b := range c.branches(c.root, c.fresh) {
		if err := c.descend(b, e, wanted, places); err != nil {
			return nil, err
		}
	}
	return places, nil
}

// descend is locate under one branch.
func (c *content) descend(b branch, e extent, wanted func(extent) bool, places []place) error {
	from, to := b.window(e)
	if from >= to {
		return nil
	}
	ids, err := c.entries(b, from, to)
	if err != nil {
		return err
	}
	var holes []int64
	for i := from; i < to && wanted != nil; i++ {
		if ids[i-from] == 0 && wanted(b.under(i)) {
			holes = append(holes, i)
		}
	}
	added, err := c.fill(b, holes)
	for i := from; i < to && err == nil; i++ {
		p := place{page: ids[i-from]}
		if len(holes) > 0 && holes[0] == i {
			p, holes, added = place{added[0], true}, holes[1:], added[1:]
		}
		if b.height == 0 {
			places[b.first+i-e.from] = p
		} else if p.page != 0 {
			err = c.descend(c.child(b, i, p.page, p.fresh), e, wanted, places)
		}
	}
	return err
}

// fill gives each of these entries a blank page.
func (c *content) fill(b branch, holes []int64) ([]page.ID, error) {
	if len(holes) == 0 {
		return nil, nil
	}
	if err := c.require(b.reach()); err != nil {
		return nil, err
	}
	added, err := c.tx.Alloc(len(holes))
	if err != nil {
		return nil, err
	}
	prefix := []byte{space.KindBlobData}
	if b.height > 0 {
		prefix = []byte{space.KindBlobIndex, byte(b.height - 1)}
	}
	for i, id := range added {
		if err := c.tx.Write(id, &patch{wipe: true, parts: []part{{0, prefix}}}); err != nil {
			return nil, err
		}
		if err := c.setEntry(b, holes[i], id); err != nil {
			return nil, err
		}
	}
	return added, nil
}

// prune frees the data pages of e from the last down, and the indexes that it
// empties. It returns the part of e that did not fit in this transaction.
func (c *content) prune(e extent) (left extent, err error) {
	bs := c.branches(c.root, false)
	for _, b := range slices.Backward(bs[:]) {
		if _, err := c.pruneBranch(b, &e); err != nil || c.spent() {
			return e, err
		}
	}
	return extent{e.from, e.from}, nil
}

// spent reports whether the transaction has freed its share.
func (c *content) spent() bool {
	return c.freed >= maxFreed || c.freed > 0 && c.tx.Written() >= c.tx.MaxWritePages()/2
}

// pruneBranch lowers e.to as it goes, and reports whether it left b empty.
func (c *content) pruneBranch(b branch, e *extent) (empty bool, err error) {
	from, to := b.window(*e)
	if from >= to {
		return false, nil
	}
	ids, err := c.entries(b, 0, b.count)
	if err != nil {
		return false, err
	}
	for i := to - 1; i >= from && !c.spent(); i-- {
		free := ids[i] != 0
		if free && b.height > 0 {
			if free, err = c.pruneBranch(c.child(b, i, ids[i], false), e); err != nil {
				return false, err
			}
		}
		if !free {
			continue
		}
		if err := c.free(b, i, ids[i]); err != nil {
			return false, err
		}
		ids[i] = 0
		if b.height == 0 {
			e.to = b.under(i).from
		}
	}
	return slices.Max(ids) == 0, nil
}

func (c *content) free(b branch, i int64, id page.ID) error {
	if err := c.require(reachRoot); err != nil {
		return err
	}
	c.freed++
	if err := c.tx.Free(id); err != nil {
		return err
	}
	return c.setEntry(b, i, 0)
}
