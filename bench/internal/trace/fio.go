package trace

import (
	"slices"
	"strings"
)

// fioOthers are the actions in fio's I/O log that move no data.
var fioOthers = []string{"add", "open", "close", "wait", "sync", "datasync", "sync_file_range", "trim"}

func isFioIO(action string) bool { return action == "read" || action == "write" }

// fioParsers reads version 2, "file action offset length", and version 3, which
// puts a time first.
func fioParsers(_, _ []line) []parser {
	return []parser{
		func(text string) (Request, error) { return parseFio(text, false) },
		func(text string) (Request, error) { return parseFio(text, true) },
	}
}

func parseFio(text string, timed bool) (Request, error) {
	f, form := strings.Fields(text), "file, action, offset, length"
	if timed {
		f, form = f[1:], "time, "+form
	}
	switch {
	case strings.HasPrefix(text, "fio version "), len(f) >= 2 && slices.Contains(fioOthers, f[1]):
		return Request{}, nil
	case len(f) != 4:
		return Request{}, shapeError{expected(form, text)}
	case !isFioIO(f[1]):
		return Request{}, expected("an action such as read or write", f[1])
	}
	r, err := parseRange(f[2], f[3], 1)
	r.Volume, r.Write = f[0], f[1] == "write"
	return r, err
}
