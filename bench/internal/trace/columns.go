package trace

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// meaning is what a column holds.
type meaning uint8

const (
	ignored meaning = iota
	number          // not used, but it tells formats apart
	volume
	operation
	offset
	length
	txnNumber
	nodeNumber
	recordNumber
)

type column struct {
	name    string
	meaning meaning
}

// layout describes a format of one request a line.
type layout struct {
	name                   string
	columns                []column
	offsetUnit, lengthUnit uint64
	reads, writes          []string // the words for the operations, in lower case
	marker                 string   // a line that is no request
	extensible             bool     // further columns may follow
}

var readWords, writeWords = []string{"r", "read"}, []string{"w", "write"}

var savedLayout = layout{
	name:       "tarn",
	columns:    []column{{"txn", txnNumber}, {"node", nodeNumber}, {"page", offset}, {"record", recordNumber}, {"access", operation}},
	offsetUnit: PageSize, lengthUnit: PageSize, reads: []string{"read"}, writes: []string{"update"},
}

var layouts = []layout{
	{name: "pages", columns: []column{{"page", offset}}, offsetUnit: PageSize, lengthUnit: PageSize, marker: "*"},
	{name: "arc", columns: []column{{"first", offset}, {"count", length}, {"ignored", number}, {"request", number}},
		offsetUnit: PageSize, lengthUnit: PageSize},
	{name: "cloudphysics", columns: []column{{"version", number}, {"time", ignored}, {"op", operation}, {"size", length}, {"lbn", offset}},
		offsetUnit: sectorSize, lengthUnit: 1, // the operations are SCSI's
		reads: []string{"28", "08", "8", "88", "a8"}, writes: []string{"2a", "0a", "a", "8a", "aa"}},
	{name: "msr", columns: []column{{"timestamp", ignored}, {"hostname", volume}, {"disknumber", volume}, {"type", operation},
		{"offset", offset}, {"size", length}, {"responsetime", ignored}},
		offsetUnit: 1, lengthUnit: 1, reads: readWords, writes: writeWords},
	{name: "systor", columns: []column{{"timestamp", ignored}, {"response", ignored}, {"iotype", operation}, {"lun", volume},
		{"offset", offset}, {"size", length}},
		offsetUnit: 1, lengthUnit: 1, // a request that got no response has no type
		reads: []string{"r", "read", ""}, writes: writeWords},
	{name: "spc", columns: []column{{"asu", volume}, {"lba", offset}, {"size", length}, {"opcode", operation}, {"timestamp", ignored}},
		offsetUnit: sectorSize, lengthUnit: 1, reads: readWords, writes: writeWords, extensible: true},
	{name: "tencent", columns: []column{{"timestamp", ignored}, {"offset", offset}, {"size", length}, {"iotype", operation}, {"volumeid", volume}},
		offsetUnit: sectorSize, lengthUnit: sectorSize, reads: []string{"0"}, writes: []string{"1"}},
	{name: "alibaba", columns: []column{{"deviceid", volume}, {"opcode", operation}, {"offset", offset}, {"length", length}, {"timestamp", ignored}},
		offsetUnit: 1, lengthUnit: 1, reads: readWords, writes: writeWords},
	savedLayout,
}

// separators are tried in turn. A space stands for any run of white space.
const separators = ",;\t| "

func columnFormats() []format {
	all := make([]format, len(layouts))
	for i, l := range layouts {
		all[i] = format{l.name, l.parsers}
	}
	return all
}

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
	if !slices.ContainsFunc(p.columns, func(c column) bool { return c.meaning > number && !slices.Contains(ordered, c) }) {
		for ordered[len(ordered)-1].meaning == ignored {
			ordered, p.extensible = ordered[:len(ordered)-1], true // its cells may be empty
		}
		p.columns = ordered
	}
}

// shapeError reports a line with the wrong number of fields.
type shapeError struct{ error }

func (p *columnParser) parse(text string) (Request, error) {
	var room [8]string
	fields := split(text, p.separator, room[:0])
	if text == p.header || p.marker != "" && len(fields) == 1 && fields[0] == p.marker {
		return Request{}, nil
	}
	if len(fields) < len(p.columns) || len(fields) > len(p.columns) && !p.extensible {
		return Request{}, shapeError{expected(strings.Join(p.names(), ", "), text)}
	}
	var values [recordNumber + 1]uint64
	values[length] = 1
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
			if volumeName += strings.ToLower(fields[i]); fields[i] == "" {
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

func (l layout) names() []string {
	names := make([]string, len(l.columns))
	for i, c := range l.columns {
		names[i] = c.name
	}
	return names
}

func (l layout) isWrite(name, field string) (bool, error) {
	is := func(word string) bool { return strings.EqualFold(word, field) }
	if write := slices.ContainsFunc(l.writes, is); write || slices.ContainsFunc(l.reads, is) {
		return write, nil
	}
	return false, expected(fmt.Sprintf("%s or %s for %s", l.reads[0], l.writes[0], name), field)
}

// split appends a line's fields, unquoted and without empty ones at the end.
func split(text string, separator byte, fields []string) []string {
	start, quoted := 0, false
	for i := 0; i <= len(text); i++ {
		if i < len(text) && text[i] == '"' {
			quoted = !quoted
		}
		if i < len(text) && (quoted || text[i] != separator && (separator != ' ' || text[i] != '\t')) {
			continue
		}
		if field := strings.TrimFunc(text[start:i], isQuoteOrPadding); field != "" || separator != ' ' {
			fields = append(fields, field)
		}
		start = i + 1
	}
	for len(fields) > 0 && fields[len(fields)-1] == "" {
		fields = fields[:len(fields)-1]
	}
	return fields
}

func isQuoteOrPadding(r rune) bool { return r == '"' || isPadding(r) }

var (
	errRewritten = errors.New("a spreadsheet has rewritten it")
	scientific   = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+?\d+$`)
	grouped      = regexp.MustCompile(`^\d{1,3}([,.'\pZ]\d{3})+$`)
)

// wholeNumber accepts the ".0" of a data frame, but not ".000", which may be thousands.
func wholeNumber(name, field string) (uint64, error) {
	n, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimSuffix(field, ".0"), ".00"), 10, 64)
	if err == nil {
		return n, nil
	}
	err = expected("a whole number for "+name, field)
	switch {
	case scientific.MatchString(field):
		err = fmt.Errorf("%w: %w and its digits are lost, so use the original file", err, errRewritten)
	case grouped.MatchString(field):
		err = fmt.Errorf("%w: %w; save it without thousands separators", err, errRewritten)
	}
	return 0, err
}
