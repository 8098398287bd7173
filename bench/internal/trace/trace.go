// Package trace reads page and block traces, in the formats in which they are
// published and as spreadsheets and editors save them again.
package trace

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"os"
	"strings"
)

const (
	pageSize   = 4096 // block requests are split into pages of this size
	sectorSize = 512
	// maxRequestPages is 4 GiB. A longer request is taken for damage.
	maxRequestPages = 1 << 20
)

// Request is a run of consecutive pages of one volume.
type Request struct {
	Volume string // empty if the format has none; may alias the whole line
	First  uint64
	Pages  int
	Write  bool

	// A saved workload also gives these. Txn counts from 1, and is 0 in other formats.
	Txn          uint64
	Node, Record int
}

// parser reads one line. A line that is no I/O gives a Request of no pages.
type parser func(line string) (Request, error)

// shapeError is a parser's error for a line with the wrong number of fields.
type shapeError struct{ error }

// File is a trace whose format is known.
type File struct {
	Path, Format string
	Size         int64 // in bytes, as stored

	parse    parser
	preamble int // lines before the first request
}

// Open finds a trace's format, unless format names one.
func Open(path, format string) (*File, error) {
	candidates, err := formatsNamed(format)
	if err != nil {
		return nil, err
	}
	head, err := readHead(path)
	if err != nil {
		return nil, err
	}
	file, err := detect(head, candidates)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	file.Path, file.Size = path, info.Size()
	return file, nil
}

// Requests streams the trace from its start, and ends after the first error.
// The file's bytes are copied to progress as they are read.
func (f *File) Requests(progress io.Writer) iter.Seq2[Request, error] {
	return func(yield func(Request, error) bool) {
		for l, err := range lines(f.Path, progress) {
			if err != nil {
				yield(Request{}, err)
				return
			}
			if l.number <= f.preamble {
				continue
			}
			r, err := f.parse(l.text)
			if err != nil {
				yield(Request{}, fmt.Errorf("%s: line %d: %w (%s format)", f.Path, l.number, err, f.Format))
				return
			}
			if r.Pages > 0 && !yield(r, nil) {
				return
			}
		}
	}
}

// touching returns the pages that a range touches. Both numbers come with their
// unit in bytes.
func touching(offset, offsetUnit, length, lengthUnit uint64) (Request, error) {
	if length > maxRequestPages*pageSize/lengthUnit {
		return Request{}, fmt.Errorf("expected a request of at most 4 GiB, found a length of %d", length)
	}
	if length == 0 {
		return Request{}, nil
	}
	unitsPerPage := pageSize / offsetUnit
	first, within := offset/unitsPerPage, offset%unitsPerPage*offsetUnit
	pages := (within + length*lengthUnit + pageSize - 1) / pageSize
	if first > math.MaxUint64-(pages-1) {
		return Request{}, errors.New("expected a request that ends below page 2^64")
	}
	return Request{First: first, Pages: int(pages)}, nil
}

// expected reports a field that is not what it should be.
func expected(what, found string) error {
	const most = 60
	if len(found) > most {
		found = strings.ToValidUTF8(found[:most], "") + "..."
	}
	return fmt.Errorf("expected %s, found %q", what, found)
}
