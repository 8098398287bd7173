package space

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/page"
)

// maxProblems bounds an audit's report.
const maxProblems = 100

// Source gives the pages of a volume that nobody is changing.
type Source interface {
	Page(page.ID) (page.Image, error)
}

// Audit compares the maps with the pages that the structures above reach.
// It needs two bits of memory for each page of the open extents.
type Audit struct {
	source   Source
	pages    page.ID
	bodySize int
	extents  []auditedExtent
	progress func(done, total int64)
	done     int64
	used     int64
	problems []string
	omitted  int
}

type auditedExtent struct {
	used, reached bitmap
	unknown       bool // the map is unreadable
}

// NewAudit reads the maps. Progress may be nil.
func NewAudit(source Source, pages page.ID, pageSize int, progress func(done, total int64)) *Audit {
	a := &Audit{source: source, pages: pages, bodySize: pageSize - page.HeaderSize, progress: progress}
	opened, err := a.readHeader()
	if err != nil {
		a.Problem("free space: %v", err)
	}
	if opened == 0 {
		return a
	}
	a.extents = make([]auditedExtent, opened)
	for e := range opened {
		x := &a.extents[e]
		body, err := a.read(e.mapPage(), KindMap)
		if err != nil {
			x.unknown = true
			a.Problem("free space: %v", err)
			continue
		}
		x.used = *extentMap(body).used()
		a.used += int64(ExtentPages - x.used.vacant(0, ExtentPages))
		a.Reach(e.mapPage(), "free space")
	}
	a.Reach(headerPage, "free space")
	a.Claim(gatePage, KindGate, "free space")
	return a
}

// readHeader returns the number of open extents, which is 0 on a blank volume.
func (a *Audit) readHeader() (extent, error) {
	image, err := a.source.Page(headerPage)
	if err != nil {
		return 0, err
	}
	if image.Body()[0] == 0 {
		for p := range firstReserved {
			if _, err := a.read(p, 0); err != nil {
				return 0, errBlankHeader
			}
		}
		return 0, nil
	}
	n, err := readNumber(headerPage, image.Body(), KindHeader)
	if err == nil && (n == 0 || extent(n) > extentsIn(a.pages)) {
		return 0, &page.DamagedError{Page: headerPage, Reason: fmt.Sprintf("it counts %d extents on a volume of %d", n, extentsIn(a.pages))}
	}
	return extent(n), err
}

func (a *Audit) read(p page.ID, k Kind) ([]byte, error) {
	image, err := a.source.Page(p)
	if err != nil {
		return nil, err
	}
	return image.Body(), Expect(p, image.Body(), k)
}

// Empty reports that there is nothing to walk: the volume is blank, or its header is lost.
func (a *Audit) Empty() bool { return len(a.extents) == 0 }

// BodySize is the length of a page's body.
func (a *Audit) BodySize() int { return a.bodySize }

// Pages is the number of pages on the volume.
func (a *Audit) Pages() page.ID { return a.pages }

// Problem records something wrong.
func (a *Audit) Problem(format string, args ...any) {
	if len(a.problems) == maxProblems-1 {
		a.omitted++
		return
	}
	a.problems = append(a.problems, fmt.Sprintf(format, args...))
}

// Reach records that owner holds p, and reports whether it can and is the first to.
func (a *Audit) Reach(p page.ID, owner string) bool {
	if p >= a.pages || extentOf(p) >= extent(len(a.extents)) {
		a.Problem("%s: page %d lies beyond the pages in use", owner, p)
		return false
	}
	x := &a.extents[extentOf(p)]
	if x.reached.has(bitOf(p)) {
		a.Problem("%s: page %d is used twice", owner, p)
		return false
	}
	x.reached.set(bitOf(p))
	if !x.used.has(bitOf(p)) && !x.unknown {
		a.Problem("%s: page %d is in use but marked free", owner, p)
	}
	if a.done++; a.progress != nil {
		a.progress(min(a.done, a.used), a.used)
	}
	return true
}

// Claim is Reach for a page that must be readable and of kind k. It returns the body.
func (a *Audit) Claim(p page.ID, k Kind, owner string) (body []byte, ok bool) {
	if !a.Reach(p, owner) {
		return nil, false
	}
	body, err := a.read(p, k)
	if err != nil {
		a.Problem("%s: %v", owner, err)
	}
	return body, err == nil
}

// Finish looks for pages that are marked as used and were not reached. It
// returns the number of pages in use and all problems found.
func (a *Audit) Finish() (used uint64, problems []string) {
	leaked, first := 0, page.ID(0)
	for e := range a.extents {
		x := &a.extents[e]
		for bit := range ExtentPages {
			if x.used.has(bit) && !x.reached.has(bit) {
				if leaked++; leaked == 1 {
					first = extent(e).page(bit)
				}
			}
		}
	}
	if leaked > 0 {
		a.Problem("free space: nothing leads to %d of the pages marked as used, the first being page %d", leaked, first)
	}
	if a.omitted > 0 {
		a.problems = append(a.problems, fmt.Sprintf("and %d more problems", a.omitted))
	}
	return uint64(a.used), a.problems
}
