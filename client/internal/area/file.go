package area

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// A copy's file, and the label at its end:
//
//	| the blob's bytes | a CRC for each chunk | label |
//	| CRC | id | version | size | name's length | name | .. |
//
// Each chunk's CRC starts from the label's, so it vouches for this version only.
// The bytes come first so that chunks are aligned, which lets the kernel cache
// each in one piece of memory.
const (
	labelSize = 4 << 10
	nameAt    = 32
	chunkSize = 256 << 10
	sumSize   = 4
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("the cached copy is damaged")
)

// Version identifies a blob's content.
type Version struct {
	ID, Version uint64
	Size        int64
}

func chunks(size int64) int64 { return (size + chunkSize - 1) / chunkSize }

func fileSize(size int64) int64 { return size + chunks(size)*sumSize + labelSize }

// sumAt returns where the CRC of the chunk at off lies, in the copy of a blob of that size.
func sumAt(size, off int64) int64 { return size + off/chunkSize*sumSize }

// blobSize is the inverse of fileSize.
func blobSize(fileSize int64) int64 {
	rest := fileSize - labelSize
	return max(0, rest-(rest+chunkSize+sumSize-1)/(chunkSize+sumSize)*sumSize)
}

func encodeLabel(name string, v Version) []byte {
	b := make([]byte, labelSize)
	le.PutUint64(b[4:], v.ID)
	le.PutUint64(b[12:], v.Version)
	le.PutUint64(b[20:], uint64(v.Size))
	le.PutUint32(b[28:], uint32(copy(b[nameAt:], name)))
	le.PutUint32(b, crc32.Checksum(b[sumSize:], castagnoli))
	return b
}

// copyFile is a copy that is open for reading.
type copyFile struct {
	*os.File
	name    string
	version Version
	seed    uint32
}

// openCopy removes a file whose label is damaged.
func (a *Area) openCopy(key string) (*copyFile, error) {
	f, err := a.root.Open(key + copySuffix)
	if err != nil {
		return nil, err
	}
	c := &copyFile{File: f}
	if c.readLabel() && keyOf(c.name) == key {
		return c, nil
	}
	f.Close()
	return nil, errors.Join(errDamaged, a.remove(key+copySuffix))
}

func (f *copyFile) readLabel() (sound bool) {
	info, err := f.Stat()
	if err != nil {
		return false
	}
	b := make([]byte, labelSize)
	if _, err := f.ReadAt(b, info.Size()-labelSize); err != nil {
		return false
	}
	f.seed = le.Uint32(b)
	f.version = Version{ID: le.Uint64(b[4:]), Version: le.Uint64(b[12:]), Size: int64(le.Uint64(b[20:]))}
	f.name = string(b[nameAt:][:min(le.Uint32(b[28:]), labelSize-nameAt)])
	return f.seed == crc32.Checksum(b[sumSize:], castagnoli)
}

// send writes each chunk to w once it has been checked, and returns how many
// bytes that was. A chunk that cannot be read counts as errDamaged.
func (f *copyFile) send(w io.Writer) (sent int64, err error) {
	size := f.version.Size
	buffer, sum := make([]byte, min(chunkSize, size)), make([]byte, sumSize)
	for sent < size {
		chunk := buffer[:min(chunkSize, size-sent)]
		_, chunkErr := f.ReadAt(chunk, sent)
		_, sumErr := f.ReadAt(sum, sumAt(size, sent))
		if chunkErr != nil || sumErr != nil || le.Uint32(sum) != crc32.Update(f.seed, castagnoli, chunk) {
			return sent, errDamaged
		}
		if _, err := w.Write(chunk); err != nil {
			return sent, err
		}
		sent += int64(len(chunk))
	}
	return sent, nil
}

// partFile is a copy that is being written.
type partFile struct {
	file    *os.File
	name    string
	size    int64
	written int64
	chunk   []byte // follows what is written
	seed    uint32
	err     error // the first; the copy is then given up
}

func (p *partFile) writeAt(b []byte, off int64) {
	if p.err == nil {
		_, p.err = p.file.WriteAt(b, off)
	}
}

func (p *partFile) begin(name string, v Version) {
	// Taking all the blocks at once only saves time, so it may fail.
	_ = unix.Fallocate(int(p.file.Fd()), 0, 0, fileSize(v.Size))
	label := encodeLabel(name, v)
	p.size, p.seed, p.chunk = v.Size, le.Uint32(label), make([]byte, 0, min(chunkSize, v.Size))
	p.writeAt(label, fileSize(v.Size)-labelSize)
}

func (p *partFile) append(b []byte) {
	for len(b) > 0 && p.err == nil {
		n := min(len(b), chunkSize-len(p.chunk))
		p.chunk, b = append(p.chunk, b[:n]...), b[n:]
		if len(p.chunk) == chunkSize || p.written+int64(len(p.chunk)) == p.size {
			p.writeChunk()
		}
	}
}

func (p *partFile) writeChunk() {
	p.writeAt(p.chunk, p.written)
	p.writeAt(le.AppendUint32(nil, crc32.Update(p.seed, castagnoli, p.chunk)), sumAt(p.size, p.written))
	p.written += int64(len(p.chunk))
	p.chunk = p.chunk[:0]
}
