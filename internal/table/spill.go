package table

import (
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/lock"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// spill is the address of a value that is too long for its leaf. After the
// kind byte, its pages carry one run of bytes: the numbers of all pages but the
// head, and then the value. They never change; a new value gets new pages.
type spill struct {
	head   page.ID
	length int
}

const (
	spillSize  = 12
	pageIDSize = 8
	// spillBatch is how many of a value's pages are fetched side by side.
	spillBatch = 32
)

func decodeSpill(address []byte) spill {
	return spill{head: page.ID(le.Uint64(address)), length: int(le.Uint32(address[pageIDSize:]))}
}

func (s spill) encode(address []byte) {
	le.PutUint64(address, uint64(s.head))
	le.PutUint32(address[pageIDSize:], uint32(s.length))
}

// tailLen counts the pages after the head.
func (s spill) tailLen(bodySize int) int {
	inHead, inTail := bodySize-1, bodySize-1-pageIDSize
	return (max(s.length-inHead, 0) + inTail - 1) / inTail
}

// parseHead returns the pages after the head, and the start of the value.
func (s spill) parseHead(body []byte) (tail []page.ID, start []byte) {
	tail, rest := make([]page.ID, s.tailLen(len(body))), body[1:]
	for i := range tail {
		tail[i], rest = page.ID(le.Uint64(rest)), rest[pageIDSize:]
	}
	return tail, rest[:min(len(rest), s.length)]
}

// extend appends the part of the value that the body of a tail page has.
func (s spill) extend(value, body []byte) []byte {
	return append(value, body[1:min(len(body), 1+s.length-len(value))]...)
}

func (tx *Tx) readSpillPage(p page.ID, see func(body []byte)) error {
	var invalid error
	err := tx.space.Read(txn.Access{Page: p, Record: lock.Whole, Mode: lock.Read, Use: txn.Uncounted}, func(body []byte) {
		if invalid = space.Expect(p, body, space.KindValue); invalid == nil {
			see(body)
		}
	})
	if err != nil {
		return err
	}
	return invalid
}

func (tx *Tx) readSpill(s spill) ([]byte, error) {
	var tail []page.ID
	value := make([]byte, 0, s.length)
	err := tx.readSpillPage(s.head, func(body []byte) {
		var start []byte
		tail, start = s.parseHead(body)
		value = append(value, start...)
	})
	if err != nil {
		return nil, err
	}
	for batch := range slices.Chunk(tail, spillBatch) {
		if err := tx.space.Load(batch, lock.Read); err != nil {
			return nil, err
		}
		for _, p := range batch {
			if err := tx.readSpillPage(p, func(body []byte) { value = s.extend(value, body) }); err != nil {
				return nil, err
			}
		}
	}
	return value, nil
}

func (tx *Tx) freeSpill(s spill) error {
	var tail []page.ID
	if s.tailLen(tx.store.bodySize) > 0 {
		if err := tx.readSpillPage(s.head, func(body []byte) { tail, _ = s.parseHead(body) }); err != nil {
			return err
		}
	}
	return tx.space.Free(append(tail, s.head)...)
}

// respill frees the pages of an edit's old value and writes those of its new one.
func (t *Table) respill(e *edit) error {
	tx := t.tx
	if e.was.spill.length > 0 {
		if err := tx.freeSpill(e.was.spill); err != nil {
			return err
		}
	}
	if e.address == nil {
		return nil
	}
	s := spill{length: len(e.value)}
	pages, err := t.alloc(1 + s.tailLen(tx.store.bodySize))
	if err != nil {
		return fmt.Errorf("storing a value of %d bytes: %w", s.length, err)
	}
	s.head = pages[0]
	s.encode(e.address)
	start := []byte{space.KindValue}
	for _, p := range pages[1:] {
		start = le.AppendUint64(start, uint64(p))
	}
	rest := e.value
	for _, p := range pages {
		n := min(len(rest), tx.store.bodySize-len(start))
		if err := tx.space.Write(p, &spillPage{start: start, part: rest[:n]}); err != nil {
			return err
		}
		rest, start = rest[n:], start[:1] // a tail page starts with the kind alone
	}
	return nil
}

// spillPage is a Change that lays out one page of a value.
type spillPage struct{ start, part []byte }

// Apply implements txn.Change.
func (s *spillPage) Apply(body []byte) bool {
	return space.Image(s.part).Apply(body[copy(body, s.start):])
}
