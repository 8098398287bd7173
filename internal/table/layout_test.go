package table

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tarn-db/tarn/internal/page"
)

const smallBody = page.MinSize - page.HeaderSize

// clusteredKeys share long prefixes and differ in zeros, which is what heads and separators get wrong.
var clusteredKeys = rapid.Custom(func(t *rapid.T) []byte {
	prefix := bytes.Repeat([]byte{'p'}, rapid.SampledFrom([]int{0, 0, 7, 20, MaxKey - 12}).Draw(t, "prefix"))
	return append(prefix, rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 'p', 0xff}), 1, 12).Draw(t, "suffix")...)
})

func sortedKeys(t *rapid.T, most int) [][]byte {
	keys := rapid.SliceOfN(clusteredKeys, 1, most).Draw(t, "keys")
	slices.SortFunc(keys, bytes.Compare)
	return slices.CompactFunc(keys, bytes.Equal)
}

func TestLeafAgreesWithMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l, model := newLeaf(smallBody, 7, 0, bounds{high: []byte{0xff, 0xff}}, nil), map[string]int{}
		for _, key := range rapid.SliceOfN(clusteredKeys, 50, 200).Draw(t, "keys") {
			if i := l.find(key, hashOf(key)); i >= 0 {
				l.remove(i)
				delete(model, string(key))
			} else if c := (cell{key: key, value: make([]byte, rapid.IntRange(0, 200).Draw(t, "size"))}); c.size() <= l.room() {
				l.insert(&c)
				model[string(key)] = len(c.value)
			} else if l.count() > 0 {
				delete(model, string(l.key(0)))
				l.remove(0)
			}
			if !l.wellFormed() || l.count() != len(model) {
				t.Fatalf("the leaf has %d rows, want %d; well formed: %v", l.count(), len(model), l.wellFormed())
			}
		}
		for i, key := range slices.Sorted(maps.Keys(model)) {
			if c := l.cell(i); string(c.key) != key || len(c.value) != model[key] || l.find(c.key, hashOf(c.key)) != i {
				t.Fatalf("row %d is %q with %d bytes, want %q with %d", i, c.key, len(c.value), key, model[key])
			}
		}
	})
}

func TestRouteFindsTheLastLinkNotAfterTheTarget(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		links := []link{{page: 100}}
		for _, key := range sortedKeys(t, 40) {
			if innerSize(links)+linkHeader+len(key) <= smallBody {
				links = append(links, link{key, page.ID(100 + len(links))})
			}
		}
		n := decodeInner(1, (&inner{level: 1, links: links}).encode(smallBody))
		keys := append(sortedKeys(t, 20), links[len(links)/2].low)
		for _, key := range keys {
			for _, goal := range []target{{key: key}, {key: key, below: true}} {
				want := len(links) - 1
				for want > 0 && !goal.atOrAfter(links[want].low) {
					want--
				}
				if got := n.route(goal); n.links[got].page != links[want].page {
					t.Fatalf("%+v goes to link %d, want %d", goal, got, want)
				}
			}
		}
	})
}

func TestCutLeafMakesPiecesThatFitAndAbut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var all piece
		for _, key := range sortedKeys(t, 60) {
			size := rapid.IntRange(0, maxCell(smallBody)-slotSize-cellHeader-len(key)).Draw(t, "size")
			all.rows = append(all.rows, cell{key: key, value: make([]byte, size), version: rapid.Uint64Range(1, 9).Draw(t, "version")})
		}
		rows, low := 0, []byte(nil)
		for _, p := range cutLeaf(all, 9, smallBody) {
			last := p.rows[len(p.rows)-1]
			if p.size() > smallBody || !bytes.Equal(p.low, low) || !p.contain(target{key: p.rows[0].key}) || !p.contain(target{key: last.key}) {
				t.Fatalf("a piece of %d bytes covers [%q, %q) after %q", p.size(), p.low, p.high, low)
			}
			rows, low = rows+len(p.rows), p.high
		}
		if rows != len(all.rows) || len(low) != 0 {
			t.Fatalf("%d of %d rows are left, up to %q", rows, len(all.rows), low)
		}
	})
}
