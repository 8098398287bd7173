package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"unicode"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxLine       = 64 << 10
	maxZstdWindow = 128 << 20 // as the zstd tool allows by default
	peekSize      = 512       // enough for a tar header
)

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
		if strings.Trim(text, `,;|"`+" \t") != "" && !isComment(text) && !visit(line{number, text}) {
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

func peek(r *bufio.Reader) string {
	start, _ := r.Peek(peekSize) // an error shows again when reading
	return string(start)
}

func decompress(r *bufio.Reader) (io.ReadCloser, error) {
	switch start := peek(r); {
	case strings.HasPrefix(start, "\x1f\x8b"):
		return gzip.NewReader(r)
	case strings.HasPrefix(start, "BZh"):
		return io.NopCloser(bzip2.NewReader(r)), nil
	case strings.HasPrefix(start, "\x28\xb5\x2f\xfd"), strings.HasPrefix(start, "\x50\x2a\x4d\x18"):
		decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	}
	return io.NopCloser(r), nil
}

// decode turns UTF-16 into UTF-8, and refuses what is not text. Every format
// starts with ASCII, so UTF-16 shows even without a byte-order mark.
func decode(r *bufio.Reader) (io.Reader, error) {
	start := peek(r)
	utf16 := func(order utf.Endianness) (io.Reader, error) {
		return transform.NewReader(r, utf.UTF16(order, utf.UseBOM).NewDecoder()), nil
	}
	switch {
	case strings.HasPrefix(start, "PK\x03\x04"):
		return nil, errors.New("this is a zip archive or a workbook; extract the trace, or save it as CSV")
	case strings.HasPrefix(start, "\xfd7zXZ"), len(start) == peekSize && strings.HasPrefix(start[257:], "ustar"):
		return nil, errors.New("this is an xz or tar archive; extract the trace, which may stay gzip, bzip2 or zstd")
	case !strings.Contains(start, "\x00") && start != "\xff\xfe":
		return r, nil
	case strings.Contains(start, "\x00\x00"), len(start) < 2:
	case start[:2] == "\xfe\xff", start[0] == 0:
		return utf16(utf.BigEndian)
	case start[:2] == "\xff\xfe", start[1] == 0:
		return utf16(utf.LittleEndian)
	}
	return nil, errors.New("unknown format: the file is not text in UTF-8 or UTF-16; convert a binary trace first, as blkparse does")
}
