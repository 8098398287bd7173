package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"unicode"
)

const maxLine = 64 << 10

// line is trimmed, and is neither blank nor a comment.
type line struct {
	number int
	text   string
}

func lines(path string, progress io.Writer) iter.Seq2[line, error] {
	return func(yield func(line, error) bool) {
		if err := scanFile(path, progress, func(l line) bool { return yield(l, nil) }); err != nil {
			yield(line{}, err)
		}
	}
}

// scanFile calls visit for each line of a trace, until it returns false.
func scanFile(path string, progress io.Writer, visit func(line) bool) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file; a trace is read once for each run, so save it to a file first", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("cannot read the trace: %w", err)
	}
	defer file.Close()
	plain, err := decompress(bufio.NewReader(io.TeeReader(file, progress)))
	if err != nil {
		return fmt.Errorf("%s: cannot be decompressed: %w", path, err)
	}
	defer plain.Close()
	text, err := decode(bufio.NewReader(plain))
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}

	scanner, number := bufio.NewScanner(text), 0
	scanner.Buffer(make([]byte, maxLine), maxLine)
	scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		return splitLine(data, atEOF && scanner.Err() == nil) // a line cut short by an error is no line
	})
	for scanner.Scan() {
		number++
		text := strings.TrimFunc(scanner.Text(), isPadding)
		if isBlank(text) || isComment(text) {
			continue
		}
		if !visit(line{number, text}) {
			return nil
		}
	}
	switch err := scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%s: line %d: expected a line of text of at most %d KiB", path, number+1, maxLine>>10)
	case err != nil:
		return fmt.Errorf("%s: line %d: the file is cut short or damaged: %w", path, number+1, err)
	}
	return nil
}

// isBlank includes a spreadsheet's empty row, which is all separators.
func isBlank(text string) bool { return strings.Trim(text, separators+`"`) == "" }

// isComment leaves alone a spreadsheet's #N/A, which is damage.
func isComment(text string) bool {
	return text == "#" || strings.HasPrefix(text, "# ") || strings.HasPrefix(text, "##")
}

// isPadding includes the mark that starts each of several files joined
// together, and the one with which DOS ends a file.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\x1a' }

// splitLine ends a line at LF, CRLF or CR.
func splitLine(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0, data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	}
	return end + 1, data[:end], nil
}
