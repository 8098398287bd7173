package trace

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// split appends a line's fields, unquoted and without empty ones at the end.
func split(text string, separator byte, fields []string) []string {
	add := func(field string) {
		field = strings.TrimFunc(field, isQuoteOrPadding)
		if field != "" || separator != ' ' { // a run of white space is one separator
			fields = append(fields, field)
		}
	}
	start, quoted := 0, false
	for i := range len(text) {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case !quoted && (c == separator || separator == ' ' && c == '\t'):
			add(text[start:i])
			start = i + 1
		}
	}
	add(text[start:])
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

// parseRange reads an offset and a length, both in units of that many bytes.
func parseRange(offsetField, lengthField string, unit uint64) (Request, error) {
	offset, err := wholeNumber("the offset", offsetField)
	if err != nil {
		return Request{}, err
	}
	length, err := wholeNumber("the length", lengthField)
	if err != nil {
		return Request{}, err
	}
	return touching(offset, unit, length, unit)
}
