package trace

import (
	"bufio"
	"compress/bzip2"
	"errors"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxZstdWindow = 128 << 20 // as the zstd tool allows by default
	peekSize      = 512       // enough for a tar header
)

// The bytes by which a file tells what it is.
const (
	gzipMagic          = "\x1f\x8b"
	bzip2Magic         = "BZh"
	zstdMagic          = "\x28\xb5\x2f\xfd"
	zstdSkippableMagic = "\x50\x2a\x4d\x18"
	zipMagic           = "PK\x03\x04"
	xzMagic            = "\xfd7zXZ"
	tarMagic           = "ustar"
	tarMagicAt         = 257
	bigEndianMark      = "\xfe\xff"
	littleEndianMark   = "\xff\xfe"
)

func peek(r *bufio.Reader) string {
	start, _ := r.Peek(peekSize) // an error shows again when reading
	return string(start)
}

func decompress(r *bufio.Reader) (io.ReadCloser, error) {
	switch start := peek(r); {
	case strings.HasPrefix(start, gzipMagic):
		return gzip.NewReader(r)
	case strings.HasPrefix(start, bzip2Magic):
		return io.NopCloser(bzip2.NewReader(r)), nil
	case strings.HasPrefix(start, zstdMagic), strings.HasPrefix(start, zstdSkippableMagic):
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
	case strings.HasPrefix(start, zipMagic):
		return nil, errors.New("this is a zip archive or a workbook; extract the trace, or save it as CSV")
	case strings.HasPrefix(start, xzMagic), len(start) == peekSize && strings.HasPrefix(start[tarMagicAt:], tarMagic):
		return nil, errors.New("this is an xz or tar archive; extract the trace, which may stay gzip, bzip2 or zstd")
	case !strings.Contains(start, "\x00") && start != littleEndianMark:
		return r, nil
	case strings.Contains(start, "\x00\x00"), len(start) < 2:
		// Binary: UTF-16 text has no two zeros in a row.
	case start[:2] == bigEndianMark, start[0] == 0:
		return utf16(utf.BigEndian)
	case start[:2] == littleEndianMark, start[1] == 0:
		return utf16(utf.LittleEndian)
	}
	return nil, errors.New("unknown format: the file is not text in UTF-8 or UTF-16; convert a binary trace first, as blkparse does")
}
