package area

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
)

// A copy's file:
//
//	| CRC | id | version | size | name's length | name | .. | the blob's bytes | a CRC for each chunk |
//
// Each chunk's CRC starts from the header's, so it vouches for this version only.
const (
	headerSize = 4 << 10
	nameAt     = 32
	chunkSize  = 256 << 10
	sumSize    = 4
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

func fileSize(size int64) int64 { return headerSize + size + chunks(size)*sumSize }

// blobSize is the inverse of fileSize.
func blobSize(fileSize int64) int64 {
	rest := fileSize - headerSize
	return max(0, rest-(rest+chunkSize+sumSize-1)/(chunkSize+sumSize)*sumSize)
}

func encodeHeader(name string, v Version) []byte {
	b := make([]byte, headerSize)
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

// openCopy removes a file whose header is damaged.
func (a *Area) openCopy(key string) (*copyFile, error) {
	f, err := a.root.Open(key + copySuffix)
	if err != nil {
		return nil, err
	}
	b := make([]byte, headerSize)
	if _, err := io.ReadFull(f, b); err == nil && le.Uint32(b) == crc32.Checksum(b[sumSize:], castagnoli) {
		name := string(b[nameAt:][:min(le.Uint32(b[28:]), headerSize-nameAt)])
		if keyOf(name) == key {
			return &copyFile{f, name, Version{le.Uint64(b[4:]), le.Uint64(b[12:]), int64(le.Uint64(b[20:]))}, le.Uint32(b)}, nil
		}
	}
	f.Close()
	return nil, errors.Join(errDamaged, a.remove(key+copySuffix))
}

// send writes each chunk to w once it has been checked, and returns how many
// bytes that was. A chunk that cannot be read counts as errDamaged.
func (f *copyFile) send(w io.Writer) (sent int64, err error) {
	size := f.version.Size
	buffer, sum := make([]byte, min(chunkSize, size)), make([]byte, sumSize)
	for sent < size {
		chunk := buffer[:min(chunkSize, size-sent)]
		_, chunkErr := f.ReadAt(chunk, headerSize+sent)
		_, sumErr := f.ReadAt(sum, headerSize+size+sent/chunkSize*sumSize)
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
	file      *os.File
	name      string
	size      int64
	written   int64
	seed, sum uint32
	err       error // the first; the copy is then given up
}

func (p *partFile) writeAt(b []byte, off int64) {
	if p.err == nil {
		_, p.err = p.file.WriteAt(b, off)
	}
}

func (p *partFile) begin(name string, v Version) {
	header := encodeHeader(name, v)
	p.size, p.seed, p.sum = v.Size, le.Uint32(header), le.Uint32(header)
	p.writeAt(header, 0)
}

func (p *partFile) append(b []byte) {
	p.writeAt(b, headerSize+p.written)
	for len(b) > 0 {
		n := min(int64(len(b)), chunkSize-p.written%chunkSize)
		p.sum = crc32.Update(p.sum, castagnoli, b[:n])
		b, p.written = b[n:], p.written+n
		if p.written%chunkSize == 0 || p.written == p.size {
			p.writeAt(le.AppendUint32(nil, p.sum), headerSize+p.size+(chunks(p.written)-1)*sumSize)
			p.sum = p.seed
		}
	}
}
