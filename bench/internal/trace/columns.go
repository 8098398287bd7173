package trace

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// separators are tried in turn. A space stands for any run of white space.
const separators = ",;\t| "

func columnFormats() []format {
	all := make([]format, len(layouts))
	for i, l := range layouts {
		all[i] = format{l.name, l.parsers}
	}
	return all
}

// parsers returns one for each separator.
func (l layout) parsers(preamble, _ []line) []parser {
	var parsers []parser
	for _, separator := range []byte(separators) {
		p := columnParser{layout: l, separator: separator}
		if len(preamble) > 0 {
			p.header = preamble[len(preamble)-1].text
		}
		if len(l.columns) > 1 { // a column named "page" does not make the others irrelevant
			p.followHeader()
		}
		parsers = append(parsers, p.parse)
	}
	return parsers
}

type columnParser struct {
	layout
	separator byte
	header    string // comes again where files were joined
}

// followHeader orders the columns as the header does, if it names all that matter.
func (p *columnParser) followHeader() {
	var ordered []column
	for _, name := range split(strings.ToLower(p.header), p.separator, nil) {
		name = strings.NewReplacer("_", "", " ", "").Replace(name)
		if i := slices.IndexFunc(p.columns, func(c column) bool { return c.name == name }); i >= 0 {
			ordered = append(ordered, p.columns[i])
		} else {
			ordered = append(ordered, column{"another column", ignored})
		}
	}
	for _, c := range p.columns {
		if c.meaning.needed() && !slices.Contains(ordered, c) {
			return
		}
	}
	// The cells of unused columns at the end may be empty, and split drops those.
	for ordered[len(ordered)-1].meaning == ignored {
		ordered = ordered[:len(ordered)-1]
		p.extensible = true
	}
	p.columns = ordered
}

func (p *columnParser) parse(text string) (Request, error) {
	var room [8]string // spares an allocation for each line
	fields := split(text, p.separator, room[:0])
	if text == p.header || p.marker != "" && len(fields) == 1 && fields[0] == p.marker {
		return Request{}, nil
	}
	if len(fields) < len(p.columns) || len(fields) > len(p.columns) && !p.extensible {
		return Request{}, shapeError{expected(strings.Join(p.names(), ", "), text)}
	}
	var values [meaningCount]uint64
	values[length] = 1 // for a format that has none
	var volumeName string
	var write bool
	var rewritten error
	for i, c := range p.columns {
		var err error
		switch c.meaning {
		case ignored:
		case volume:
			if volumeName != "" {
				volumeName += "/"
			}
			volumeName += strings.ToLower(fields[i])
			if fields[i] == "" {
				err = expected("a name or number for "+c.name, text)
			}
		case operation:
			write, err = p.isWrite(c.name, fields[i])
		default:
			values[c.meaning], err = wholeNumber(c.name, fields[i])
		}
		if errors.Is(err, errRewritten) {
			rewritten = err // counts for this format only if the other fields fit
		} else if err != nil {
			return Request{}, err
		}
	}
	if rewritten != nil {
		return Request{}, rewritten
	}
	r, err := touching(values[offset], p.offsetUnit, values[length], p.lengthUnit)
	r.Volume, r.Write = volumeName, write
	if err == nil && p.name == savedLayout.name {
		return withTxn(r, values[txnNumber], values[nodeNumber], values[recordNumber])
	}
	return r, err
}

func (l layout) isWrite(name, field string) (bool, error) {
	is := func(word string) bool { return strings.EqualFold(word, field) }
	if write := slices.ContainsFunc(l.writes, is); write || slices.ContainsFunc(l.reads, is) {
		return write, nil
	}
	return false, expected(fmt.Sprintf("%s or %s for %s", l.reads[0], l.writes[0], name), field)
}
