package blob

import (
	"encoding/binary"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

// A blob's content is a tree of pages. An entry is a page's number, or 0 for a
// hole. As in a Unix inode, the root names the first data pages itself and
// then one index of each height, so the tree never has to be rebalanced.
//
//	root   | kind | 0xff | format | state | observed | .. | id | version | size | 5 indexes | entries ...
//	index  | kind | height | .. | entries ...     those of height 0 name data pages
//	data   | kind | .. | bytes ...
//
// No index is empty, and the bytes past a blob's size are zero.
const (
	format     = 1
	rootMark   = 0xff
	maxHeight  = 5
	entrySize  = 8
	prefixSize = 8 // of index and data pages
	headerSize = 32
	directAt   = headerSize + maxHeight*entrySize
)

var le = binary.LittleEndian

// state is a content's stage of life. In all but the named one it is listed
// in the table of loose content.
type state byte

const (
	uploading state = iota + 1
	named
	retired   // replaced or deleted, but perhaps still being streamed
	condemned // being freed
)

// ref identifies a content. Its root page may since have been freed and reused.
type ref struct {
	root page.ID
	id   uint64
}

func (r ref) encode() []byte { return le.AppendUint64(le.AppendUint64(nil, uint64(r.root)), r.id) }

func decodeRef(b []byte) (ref, error) {
	if len(b) != 16 {
		return ref{}, fmt.Errorf("%w: the list of blobs has a row of %d bytes; run tarn check", page.ErrDamaged, len(b))
	}
	return ref{page.ID(le.Uint64(b)), le.Uint64(b[8:])}, nil
}

// header is the start of a root page.
type header struct {
	state state
	// observed says that someone has been told the version. Only then must a
	// write change it, so that writers on many nodes can share the root.
	observed bool
	version  uint64
	size     int64
}

// errGone reports a ref that no longer leads to usable content.
var errGone = fmt.Errorf("%w: the blob was replaced or deleted", errs.ErrChanged)

func decodeHeader(body []byte, r ref) (header, error) {
	switch {
	case body[0] != space.KindBlobIndex || body[1] != rootMark:
		return header{}, errGone
	case body[2] != format:
		return header{}, fmt.Errorf("blob format %d is unknown to this version of Tarn", body[2])
	case le.Uint64(body[8:]) != r.id:
		return header{}, errGone
	}
	return header{state: state(body[3]), observed: body[4] != 0, version: le.Uint64(body[16:]), size: int64(le.Uint64(body[24:]))}, nil
}

func (h header) encode(r ref) []byte {
	b := []byte{space.KindBlobIndex, rootMark, format, byte(h.state), 0, 0, 0, 0}
	if h.observed {
		b[4] = 1
	}
	return le.AppendUint64(le.AppendUint64(le.AppendUint64(b, r.id), h.version), uint64(h.size))
}

// geometry follows from the size of a page's body.
type geometry struct {
	payload int64 // bytes in a data page
	fanout  int64 // entries in an index
	direct  int64 // data pages named by the root
}

func geometryOf(bodySize int) geometry {
	size := int64(bodySize)
	return geometry{payload: size - prefixSize, fanout: (size - prefixSize) / entrySize, direct: (size - directAt) / entrySize}
}

// extent is a range of a blob's data pages, counted from its first.
type extent struct{ from, to int64 }

func (g geometry) pagesOf(off, n int64) extent {
	return extent{off / g.payload, (off + n + g.payload - 1) / g.payload}
}

// leafEnd returns where the entries that name the data page at off end, as an offset.
func (g geometry) leafEnd(off int64) int64 {
	leaves := (off/g.payload + g.fanout - g.direct) / g.fanout
	return (g.direct + leaves*g.fanout) * g.payload
}

// branch is a run of entries in a root or index page.
type branch struct {
	page   page.ID
	at     int   // where the entries start in the body
	count  int64 // of entries
	height int
	first  int64 // the first data page under it
	span   int64 // data pages under each entry
	fresh  bool  // allocated by this transaction, and so all holes
}

// branches returns those of a root, in the order of their data.
func (g geometry) branches(root page.ID, fresh bool) (bs [maxHeight + 1]branch) {
	bs[0] = branch{page: root, at: directAt, count: g.direct, span: 1, fresh: fresh}
	for h := 1; h <= maxHeight; h++ {
		before := bs[h-1]
		bs[h] = branch{
			page: root, at: headerSize + (h-1)*entrySize, count: 1, height: h,
			first: before.under(before.count).from, span: before.span * g.fanout, fresh: fresh,
		}
	}
	return bs
}

// child returns the index that entry i of b names.
func (g geometry) child(b branch, i int64, id page.ID, fresh bool) branch {
	return branch{
		page: id, at: prefixSize, count: g.fanout, height: b.height - 1,
		first: b.under(i).from, span: b.span / g.fanout, fresh: fresh,
	}
}

func (b branch) inRoot() bool { return b.at != prefixSize }

// under returns the data pages under entry i.
func (b branch) under(i int64) extent { return extent{b.first + i*b.span, b.first + (i+1)*b.span} }

// window returns the entries that lead to pages of e. It may be empty.
func (b branch) window(e extent) (from, to int64) {
	if e.to <= b.first {
		return 0, 0
	}
	return max(e.from-b.first, 0) / b.span, min((e.to-1-b.first)/b.span+1, b.count)
}

func (b branch) offset(i int64) int { return b.at + int(i)*entrySize }

func (b branch) entry(body []byte, i int64) page.ID { return page.ID(le.Uint64(body[b.offset(i):])) }

// verify checks that body is the index that b expects.
func (b branch) verify(body []byte) error {
	if !b.inRoot() && (body[0] != space.KindBlobIndex || int(body[1]) != b.height) {
		return &page.DamagedError{Page: b.page, Reason: fmt.Sprintf("it is not a blob's index of height %d", b.height)}
	}
	return nil
}

// patch is a txn.Change that overwrites parts of a body and leaves the rest,
// which other transactions may be changing.
type patch struct {
	wipe  bool
	parts []part
}

type part struct {
	at    int
	bytes []byte
}

func (p *patch) put(at int, bytes []byte) { p.parts = append(p.parts, part{at, bytes}) }

func (p *patch) Apply(body []byte) bool {
	if p.wipe {
		clear(body)
	}
	for _, part := range p.parts {
		copy(body[part.at:], part.bytes)
	}
	return true
}
