package check_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/check"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/space"
)

// pages is a volume's pages, taken on trust, so that damage gets past the checksums.
type pages []page.Image

func (p pages) Page(id page.ID) (page.Image, error) { return p[id], nil }

func (p pages) problems() string {
	return strings.Join(check.Run(p, page.ID(len(p)), page.MinSize, nil).Problems, "\n")
}

// find returns the first page of a kind that holds text.
func (p pages) find(k space.Kind, text string) page.ID {
	return page.ID(slices.IndexFunc(p, func(image page.Image) bool {
		return image.Body()[0] == k && bytes.Contains(image, []byte(text))
	}))
}

func (p pages) body(k space.Kind, text string) []byte { return p[p.find(k, text)].Body() }

func split(raw []byte) (p pages) {
	for image := range slices.Chunk(bytes.Clone(raw), page.MinSize) {
		p = append(p, image)
	}
	return p
}

func fixturePages(t *testing.T) (path string, offset int64, raw []byte) {
	path, g := restoreFixture(t)
	raw, err := os.ReadFile(path)
	must(t, err)
	return path, g.PagesOffset(), raw[g.PagesOffset():]
}

func TestCheckFindsDamageBehindGoodChecksums(t *testing.T) {
	t.Parallel()
	_, _, raw := fixturePages(t)
	if problems := split(raw).problems(); problems != "" {
		t.Fatal(problems)
	}
	const usedBits, firstLink = 8, 26
	replace := func(body []byte, old, with string) { copy(body[bytes.Index(body, []byte(old)):], with) }
	leaf := func(p pages) []byte { return p.body(space.KindLeaf, "row 0250") }
	root := func(p pages) []byte { return p.body(space.KindInner, "row 0") }
	for want, damage := range map[string]func(pages){
		"nothing leads to 1 of":  func(p pages) { p[0].Body()[usedBits+199/8] |= 1 << (199 % 8) },
		"in use but marked free": func(p pages) { p[0].Body()[usedBits+5] = 0 },
		"it is blank":            func(p pages) { clear(p[1]) },
		"where kind 2 belongs":   func(p pages) { clear(p[0]) },
		"where kind 6 belongs":   func(p pages) { clear(leaf(p)) },
		"where kind 7 belongs":   func(p pages) { clear(p.body(space.KindValue, "row 0100")) },
		"where kind 8 belongs":   func(p pages) { clear(p.body(space.KindRecords, "last")) },
		"not the page of record": func(p pages) { p.body(space.KindRecords, "last")[8]++ },
		"keys are out of order":  func(p pages) { replace(leaf(p), "row 0250", "row 0000") },
		"wrong tag":              func(p pages) { leaf(p)[28]++ },
		"cells are malformed":    func(p pages) { leaf(p)[2]-- },
		"another table":          func(p pages) { leaf(p)[8]++ },
		"version is ahead":       func(p pages) { clear(leaf(p)[16:24]) },
		"range of keys":          func(p pages) { replace(root(p), "row 0", "row /") },
		"links are malformed":    func(p pages) { root(p)[firstLink-1] = 0xff },
		"beyond the pages":       func(p pages) { root(p)[firstLink+3] = 1 },
		"used twice": func(p pages) {
			binary.LittleEndian.PutUint64(root(p)[firstLink:], uint64(p.find(space.KindLeaf, "row 0599")))
		},
	} {
		p := split(raw)
		if damage(p); !strings.Contains(p.problems(), want) {
			t.Errorf("want a problem with %q, got %q", want, p.problems())
		}
	}
}

func TestCheckSurvivesAnyDamage(t *testing.T) {
	t.Parallel()
	_, _, raw := fixturePages(t)
	p := split(raw)
	used := slices.DeleteFunc(slices.Clone(p), page.Image.Blank)
	r, found := rand.New(rand.NewPCG(1, 2)), 0
	for range 1500 {
		body := used[r.IntN(len(used))].Body()
		// Headers lie at the start of a body, and cells at its end.
		at := []int{r.IntN(48), len(body) - 1 - r.IntN(200), r.IntN(len(body))}[r.IntN(3)]
		old := body[at]
		if body[at] = byte(r.Uint32()); p.problems() != "" {
			found++
		}
		body[at] = old
	}
	if found < 100 {
		t.Errorf("only %d changes were noticed", found)
	}
}

func TestDamagedLeafIsAnErrorThatNamesIt(t *testing.T) {
	t.Parallel()
	for name, garbage := range map[string][]byte{"rotten": []byte("rot"), "wiped": make([]byte, page.MinSize)} {
		path, offset, raw := fixturePages(t)
		victim := split(raw).find(space.KindLeaf, "row 0250")
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		must(t, err)
		_, err = file.WriteAt(garbage, offset+int64(victim)*page.MinSize)
		must(t, errors.Join(err, file.Close()))
		if err := readRows(t, open(t, path)); !errors.Is(err, page.ErrDamaged) || !strings.Contains(err.Error(), fmt.Sprintf("page %d ", victim)) {
			t.Errorf("reading %s page %d: %v", name, victim, err)
		}
	}
}
