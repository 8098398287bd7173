package blob

import (
	"bytes"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

const (
	// BlockSize is the unit of atomic writes and of locks. A page holds a
	// little less than a multiple of it, so neighbouring blocks share pages;
	// each block is a record of its own there.
	BlockSize = 4 << 10

	maxStepBytes = 1 << 20   // moved by one transaction
	bulkBytes    = 128 << 10 // a transfer this large enters the pool cold
	maxRunsBytes = 128 << 20 // surveyed by one call of Runs
)

var zeros [page.MaxSize]byte

func allZero(b []byte) bool {
	for ; len(b) > len(zeros); b = b[len(zeros):] {
		if !bytes.Equal(b[:len(zeros)], zeros[:]) {
			return false
		}
	}
	return bytes.Equal(b, zeros[:len(b)])
}

// stepBytes rounds what a transaction would like to move up to whole pages, and
// down to what the pool and the log allow.
func (c *content) stepBytes(wish int64) int64 {
	return c.payload * max(2, min(wish/c.payload+1, int64(c.tx.MaxWritePages()/2)))
}

// step returns how much of the n bytes at off one transaction takes, without splitting a block.
func (c *content) step(off int64, n int) int {
	limit := c.stepBytes(maxStepBytes)
	if int64(n) <= limit {
		return n
	}
	return int(limit - (off+limit)%BlockSize)
}

// buffer is bytes at an offset of a blob.
type buffer struct {
	bytes []byte
	off   int64
	use   txn.Use
}

func useFor(size int64) txn.Use {
	if size >= bulkBytes {
		return txn.Streaming
	}
	return txn.Counted
}

// within returns the part of b that lies in the pages e.
func (g geometry) within(b buffer, e extent) buffer {
	all := g.pagesOf(b.off, int64(len(b.bytes)))
	from := max(max(e.from, all.from)*g.payload, b.off)
	to := min(min(e.to, all.to)*g.payload, b.off+int64(len(b.bytes)))
	return buffer{b.bytes[from-b.off : to-b.off], from, b.use}
}

// access locks the one block that b lies in, or else the whole page.
func (b buffer) access(id page.ID, mode lock.Mode) txn.Access {
	a := txn.Access{Page: id, Record: lock.Whole, Mode: mode, Use: b.use}
	if block := b.off / BlockSize; (b.off+int64(len(b.bytes))-1)/BlockSize == block {
		a.Record = lock.Record(block)
	}
	return a
}

// eachPage locks the data pages under b, and calls visit with the part of b in
// each and its offset in the body. Holes are filled as locate fills them.
func (c *content) eachPage(b buffer, mode lock.Mode, wanted func(extent) bool, visit func(p place, part buffer, at int) error) error {
	if len(b.bytes) == 0 {
		return nil
	}
	e := c.pagesOf(b.off, int64(len(b.bytes)))
	places, err := c.locate(e, wanted)
	if err != nil {
		return err
	}
	partIn := func(i int) buffer { return c.within(b, extent{e.from + int64(i), e.from + int64(i) + 1}) }
	accesses := make([]txn.Access, 0, len(places))
	for i, p := range places {
		if p.page != 0 && !p.fresh {
			accesses = append(accesses, partIn(i).access(p.page, mode))
		}
	}
	if len(accesses) > 1 {
		err = c.tx.Prefetch(accesses)
	}
	for i := 0; i < len(places) && err == nil; i++ {
		part := partIn(i)
		err = visit(places[i], part, prefixSize+int(part.off%c.payload))
	}
	return err
}

func (c *content) readBytes(b buffer) error {
	return c.eachPage(b, lock.Read, nil, func(p place, part buffer, at int) error {
		if p.page == 0 {
			clear(part.bytes)
			return nil
		}
		return c.read(part.access(p.page, lock.Read), func(body []byte) error {
			copy(part.bytes, body[at:])
			return space.Expect(p.page, body, space.KindBlobData)
		})
	})
}

// writeBytes leaves the size alone. If sparse, it fills no hole with zeros.
func (c *content) writeBytes(b buffer, sparse bool) error {
	wanted := func(e extent) bool { return !sparse || !allZero(c.within(b, e).bytes) }
	return c.eachPage(b, lock.Write, wanted, func(p place, part buffer, at int) error {
		if p.page == 0 {
			return nil
		}
		// A fresh page is read too, which tells the pool how it is being used.
		err := c.read(part.access(p.page, lock.Write), func(body []byte) error {
			if p.fresh {
				return nil
			}
			return space.Expect(p.page, body, space.KindBlobData)
		})
		if err != nil {
			return err
		}
		return c.amend(p.page, at, part.bytes)
	})
}

// erase zeroes as much of the end of [from, to) as one transaction can, and
// returns where the zeros now begin.
func (c *content) erase(from, to int64) (int64, error) {
	e := c.pagesOf(from, to-from)
	if start := (e.to - 1) * c.payload; to%c.payload != 0 || from > start {
		from = max(from, start)
		return from, c.erasePart(extent{e.to - 1, e.to}, from-start, to-start)
	}
	if from%c.payload != 0 {
		e.from++
	}
	left, err := c.prune(e)
	return left.to * c.payload, err
}

// erasePart zeroes [from, to) of one data page, and frees the page if nothing else is in it.
func (c *content) erasePart(e extent, from, to int64) error {
	places, err := c.locate(e, nil)
	if err != nil || places[0].page == 0 {
		return err
	}
	id, blank := places[0].page, false
	err = c.read(txn.Access{Page: id, Record: lock.Whole, Mode: lock.Write}, func(body []byte) error {
		blank = allZero(body[prefixSize:][:from]) && allZero(body[prefixSize+to:])
		return space.Expect(id, body, space.KindBlobData)
	})
	if err != nil {
		return err
	}
	if blank {
		_, err = c.prune(e)
		return err
	}
	return c.amend(id, prefixSize+int(from), zeros[from:to])
}

// run is a stretch of a blob that is all data or all hole.
type run struct {
	length int64
	hole   bool
}

// runs divides a range into blocks that touch a data page and blocks that do not.
func (c *content) runs(off, n int64) ([]run, error) {
	e := c.pagesOf(off, n)
	places, err := c.locate(e, nil)
	if err != nil {
		return nil, err
	}
	var runs []run
	for end := off + n; off < end; {
		block := run{min(BlockSize-off%BlockSize, end-off), true}
		under := c.pagesOf(off, block.length)
		for _, p := range places[under.from-e.from : under.to-e.from] {
			block.hole = block.hole && p.page == 0
		}
		if last := len(runs) - 1; last >= 0 && runs[last].hole == block.hole {
			runs[last].length += block.length
		} else {
			runs = append(runs, block)
		}
		off += block.length
	}
	return runs, nil
}
