package belady

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// textbookHits evicts the page whose next access is furthest away.
func textbookHits(pages []uint64, frames int) (hits uint64) {
	var cached []uint64
	for i, page := range pages {
		nextUse := func(p uint64) int { return slices.Index(append(slices.Clone(pages[i:]), p), p) }
		switch {
		case slices.Contains(cached, page):
			hits++
		case len(cached) < frames:
			cached = append(cached, page)
		default:
			furthest := slices.MaxFunc(cached, func(p, q uint64) int { return nextUse(p) - nextUse(q) })
			cached[slices.Index(cached, furthest)] = page
		}
	}
	return hits
}

func TestOnePassEqualsTheTextbookRule(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		frames := rapid.IntRange(1, 6).Draw(t, "frames")
		pages := rapid.SliceOfN(rapid.Uint64Range(0, 11), 60, 200).Draw(t, "pages")
		o := New(frames)
		for _, page := range pages {
			o.Access(page)
		}
		if want := textbookHits(pages, frames); o.Hits != want {
			t.Fatalf("%d hits, want %d", o.Hits, want)
		}
	})
}
