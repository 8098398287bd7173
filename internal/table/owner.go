package table

import (
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/txn"
)

// Owner says what a page holds, for an operator: the name of a user's table,
// or a description in brackets. It does not wait for locks on rows.
func (tx *Tx) Owner(p page.ID) (owner string, err error) {
	var kind space.Kind
	var id uint64
	if err := tx.space.Peek(p, txn.Uncounted, func(body []byte) { kind, id = body[0], le.Uint64(body[tableAt:]) }); err != nil {
		return "", err
	}
	switch kind {
	case space.KindInner, space.KindLeaf:
		return tx.nameOf(id)
	case space.KindHeader, space.KindMap, space.KindGate:
		return "(free space)", nil
	case space.KindValue:
		return "(long value)", nil
	case space.KindRecords:
		return "(record file)", nil
	case space.KindBlobIndex, space.KindBlobData:
		return "(blob)", nil
	}
	return "(unused)", nil
}

func (tx *Tx) nameOf(id uint64) (name string, err error) {
	if id == catalogID {
		return "(catalog)", nil
	}
	name = "(dropped table)"
	err = tx.catalog.Scan(Range{Start: []byte{byte(systemClass)}}, func(r Row) bool {
		if decodeTree(r.Value).id != id {
			return true
		}
		if name = string(r.Key[1:]); class(r.Key[0]) == systemClass {
			name = "(" + name + ")"
		}
		return false
	})
	return name, err
}
