package mesh

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// The handshake and calls are made of letters:
//
//	0        4         6        10
//	| "TARN" | version | length | JSON ...
const (
	magic        = "TARN"
	version      = 1
	letterHeader = 10
	maxLetter    = 16 << 20
)

var errForeign = errors.New("not a Tarn peer port")

func writeLetter[T any](w io.Writer, content T) error {
	body, err := json.Marshal(content)
	if err != nil {
		return err
	}
	letter := binary.LittleEndian.AppendUint16([]byte(magic), version)
	letter = binary.LittleEndian.AppendUint32(letter, uint32(len(body)))
	_, err = w.Write(append(letter, body...))
	return err
}

func readLetter[T any](r io.Reader, limit uint32, content *T) error {
	var header [letterHeader]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return err
	}
	theirs, length := binary.LittleEndian.Uint16(header[4:]), binary.LittleEndian.Uint32(header[6:])
	switch {
	case string(header[:4]) != magic:
		return errForeign
	case theirs != version:
		return fmt.Errorf("%w: peer protocol version %d met version %d; run the same release on all nodes", ErrIncompatible, theirs, version)
	case length > limit:
		return fmt.Errorf("a letter of %d bytes is over the limit of %d", length, limit)
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	return json.Unmarshal(body, content)
}
