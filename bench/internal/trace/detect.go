package trace

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	headLines   = 1000 // lines from which the format is judged
	maxPreamble = 8    // title and header lines
)

// format is one way of writing a trace.
type format struct {
	name string
	// parsers returns the ways in which the file might be read: one for each
	// separator, say. Preamble is its title and header lines.
	parsers func(preamble, body []line) []parser
}

var formats = append(columnFormats(), format{"blkparse", blkparseParsers}, format{"fio", fioParsers})

func formatNames() []string {
	names := make([]string, len(formats))
	for i, f := range formats {
		names[i] = f.name
	}
	return names
}

func formatsNamed(name string) ([]format, error) {
	if name == "" {
		return formats, nil
	}
	i := slices.Index(formatNames(), strings.ToLower(name))
	if i < 0 {
		return nil, fmt.Errorf("unknown trace format %q: choose from %s", name, strings.Join(formatNames(), ", "))
	}
	return formats[i : i+1], nil
}

func readHead(path string) ([]line, error) {
	var head []line
	err := scanFile(path, io.Discard, func(l line) bool {
		head = append(head, l)
		return len(head) < headLines
	})
	return head, err
}

// detect picks the format that reads the most lines. So a damaged line near the
// start is reported as that, and not as an unknown file.
func detect(head []line, candidates []format) (*File, error) {
	if len(head) == 0 {
		return nil, errors.New("the trace is empty")
	}
	titles := 0
	for titles < min(len(head), maxPreamble) && isTitle(head[titles].text) {
		titles++
	}
	var best *File
	var bestScore fit
	var rival string
	for _, f := range candidates {
		for _, parse := range f.parsers(head[:titles], head[titles:]) {
			switch score := fitOf(parse, head[titles:]); {
			case best == nil || score.beats(bestScore):
				best, bestScore, rival = &File{Format: f.name, parse: parse}, score, ""
			case score == bestScore && f.name != best.Format:
				rival = f.name
			}
		}
	}
	switch guessing := len(candidates) > 1; {
	case best == nil, guessing && bestScore.requests == 0:
		return nil, whyUnknown(head, titles)
	case rival != "":
		return nil, fmt.Errorf("the trace reads as both %s and %s: name one with --trace-format", best.Format, rival)
	}
	if titles > 0 {
		best.preamble = head[titles-1].number
	}
	return best, nil
}

// fit counts the lines that a parser takes for requests, and those that it gets
// as far as splitting into the right fields.
type fit struct{ requests, shaped int }

func (f fit) beats(g fit) bool {
	return f.requests > g.requests || f.requests == g.requests && f.shaped > g.shaped
}

func fitOf(parse parser, body []line) (f fit) {
	for _, l := range body {
		r, err := parse(l.text)
		// A spreadsheet may have spoilt every line, which deserves its own message.
		if r.Pages > 0 || errors.Is(err, errRewritten) {
			f.requests++
		}
		if !errors.As(err, new(shapeError)) {
			f.shaped++
		}
	}
	return f
}

// isTitle tells a title or a header from a request, even a damaged one.
func isTitle(text string) bool {
	words := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(separators+`"`, r) })
	numbers := 0
	for i, word := range words {
		if !looksNumeric(word) {
			continue
		}
		if i == 0 {
			return false
		}
		numbers++
	}
	if numbers == 2 {
		// A title may hold a date and a time. A request of fio's has two numbers too, even without its action.
		return !slices.ContainsFunc(words, isFioIO) && len(words) != 3
	}
	return numbers < 2
}

func looksNumeric(word string) bool {
	digits := strings.TrimLeft(word, "+-")
	return digits != "" && '0' <= digits[0] && digits[0] <= '9'
}

func whyUnknown(head []line, titles int) error {
	switch {
	case slices.ContainsFunc(head, func(l line) bool { return strings.HasPrefix(l.text, "operationcount=") }):
		return errors.New("this describes a YCSB workload and is not a trace: it lists no accesses")
	case titles == len(head):
		return fmt.Errorf("the trace is empty or of an unknown format: %w", expected("requests", head[0].text))
	}
	l := head[titles]
	return fmt.Errorf("unknown format: line %d: %w; --trace-format shows what a format objects to",
		l.number, expected("one of "+strings.Join(formatNames(), ", "), l.text))
}
