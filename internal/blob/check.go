package blob

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
)

// Check claims the pages of every blob on an offline volume, reports what is
// wrong with them, and counts those that have a name.
func Check(a *space.Audit, rows table.SystemRows) (blobs int) {
	for row := range rows(namesTable) {
		checkContent(a, row.Value, fmt.Sprintf("blob %q", row.Key), true)
		blobs++
	}
	for row := range rows(looseTable) {
		checkContent(a, row.Key, "a blob awaiting reclamation", false)
	}
	return blobs
}

type checker struct {
	*space.Audit
	geometry
	header
	owner string
}

func checkContent(a *space.Audit, row []byte, owner string, hasName bool) {
	c := checker{Audit: a, geometry: geometryOf(a.BodySize()), owner: owner}
	r, err := decodeRef(row)
	if err != nil {
		a.Problem("%s: %v", owner, err)
		return
	}
	body, ok := a.Claim(r.root, space.KindBlobIndex, owner)
	if !ok {
		return
	}
	if c.header, err = decodeHeader(body, r); err != nil {
		a.Problem("%s: page %d is not its root (%v)", owner, r.root, err)
		return
	}
	if hasName != (c.state == named) {
		a.Problem("%s: its root, page %d, is in state %d", owner, r.root, c.state)
	}
	for _, b := range c.branches(r.root, false) {
		c.checkBranch(b, body)
	}
}

func (c *checker) checkBranch(b branch, body []byte) {
	if err := b.verify(body); err != nil {
		c.Problem("%s: %v", c.owner, err)
		return
	}
	for i := range b.count {
		id := b.entry(body, i)
		if id == 0 {
			continue
		}
		if b.height > 0 {
			if index, ok := c.Claim(id, space.KindBlobIndex, c.owner); ok {
				c.checkBranch(c.child(b, i, id, false), index)
			}
		} else if data, ok := c.Claim(id, space.KindBlobData, c.owner); ok && c.state == named {
			inside := c.size - b.under(i).from*c.payload
			if inside <= 0 || inside < c.payload && !allZero(data[prefixSize+inside:]) {
				c.Problem("%s: page %d holds bytes past its size of %d", c.owner, id, c.size)
			}
		}
	}
}
