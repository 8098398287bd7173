package record

import "slices"

// pageChange is the records that one transaction writes in one page, each after its offset.
type pageChange struct {
	size   int // of a record
	writes []byte
}

const offsetSize = 2

// find returns the new content of the record at offset, or nil.
func (c *pageChange) find(offset int) []byte {
	for w := c.writes; len(w) > 0; w = w[offsetSize+c.size:] {
		if int(le.Uint16(w)) == offset {
			return w[offsetSize:][:c.size]
		}
	}
	return nil
}

func (c *pageChange) put(offset int, data []byte) {
	if old := c.find(offset); old != nil {
		copy(old, data)
		return
	}
	c.writes = slices.Grow(c.writes, offsetSize+c.size)
	c.writes = le.AppendUint16(c.writes, uint16(offset))
	c.writes = append(c.writes, data...)
}

// Apply implements txn.Change.
func (c *pageChange) Apply(body []byte) bool {
	for w := c.writes; len(w) > 0; w = w[offsetSize+c.size:] {
		copy(body[le.Uint16(w):], w[offsetSize:][:c.size])
	}
	return true
}
