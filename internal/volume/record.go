package volume

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
)

// Every small structure on the volume is a record in a sector of its own:
//
//	0       4     8      9         10       12
//	| magic | CRC | kind | version | length | payload ...
//
// The CRC covers the rest of the header and the payload.
const (
	magic            = "TARN"
	recordHeaderSize = 12
)

// FormatVersion is the version of the volume's layout that this build reads and writes.
const FormatVersion = 1

type recordKind byte

const (
	superblockKind recordKind = iota + 1
	doorKind
	candidateKind
	probeKind
	pulseKind
	fenceKind
	headerKind
	batchKind
)

var errUnknownFormat = errors.New("unknown volume format")

func encodeRecord(buf []byte, kind recordKind, v codec.Codable) {
	payload := codec.Append(nil, v)
	if len(payload) > sector-recordHeaderSize {
		panic(fmt.Sprintf("volume: record of kind %d has %d bytes", kind, len(payload)))
	}
	clear(buf[:sector])
	copy(buf, magic)
	buf[8], buf[9] = byte(kind), FormatVersion
	binary.LittleEndian.PutUint16(buf[10:], uint16(len(payload)))
	end := recordHeaderSize + copy(buf[recordHeaderSize:], payload)
	binary.LittleEndian.PutUint32(buf[4:], page.Checksum(buf[8:end]))
}

// decodeRecord reports whether buf holds a record of that kind. Only a record
// that is intact and yet not understood is an error.
func decodeRecord(buf []byte, kind recordKind, v codec.Codable) (found bool, err error) {
	end := recordHeaderSize + int(binary.LittleEndian.Uint16(buf[10:]))
	if string(buf[:4]) != magic || end > sector || recordKind(buf[8]) != kind ||
		binary.LittleEndian.Uint32(buf[4:]) != page.Checksum(buf[8:end]) {
		return false, nil
	}
	if buf[9] != FormatVersion {
		return false, fmt.Errorf("%w: it has version %d, and this build knows only version %d; use a newer tarn", errUnknownFormat, buf[9], FormatVersion)
	}
	if err := codec.Decode(buf[recordHeaderSize:end], v); err != nil {
		return false, fmt.Errorf("volume record of kind %d: %w", kind, err)
	}
	return true, nil
}

func readRecord(dev device.Device, off int64, kind recordKind, v codec.Codable) (found bool, err error) {
	buf := device.Buffer(sector)
	if err := dev.Read(buf, off); err != nil {
		return false, err
	}
	return decodeRecord(buf, kind, v)
}

func writeRecord(dev device.Device, off int64, kind recordKind, v codec.Codable) error {
	buf := device.Buffer(sector)
	encodeRecord(buf, kind, v)
	return dev.Write(buf, off)
}

// flushRecord writes a record at each offset in turn, and makes it durable
// before the next, so that a crash tears one copy at most.
func flushRecord(dev device.Device, kind recordKind, v codec.Codable, offsets ...int64) error {
	for _, off := range offsets {
		if err := writeRecord(dev, off, kind, v); err != nil {
			return err
		}
		if err := dev.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// readSectors returns n consecutive sectors.
func readSectors(dev device.Device, off int64, n int) ([][]byte, error) {
	buf := device.Buffer(n * sector)
	sectors := make([][]byte, n)
	for i := range sectors {
		sectors[i] = buf[i*sector : (i+1)*sector]
	}
	return sectors, dev.Read(buf, off)
}
