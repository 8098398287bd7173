package load

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/size"
)

// Raw starts the bare system calls that bound one of Tarn's steps from below. It may use dir.
type Raw func(dir string) (Op, io.Closer, error)

// RawRoundTrip asks with 64 bytes for 4 KiB, over TCP on loopback.
func RawRoundTrip(string) (Op, io.Closer, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	asker, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return nil, nil, err
	}
	answerer, err := listener.Accept()
	if err != nil {
		return nil, nil, errors.Join(err, asker.Close())
	}
	const requestSize = 64
	go func() {
		defer answerer.Close()
		for page, err := make([]byte, device.Sector), error(nil); err == nil; {
			if _, err = io.ReadFull(answerer, page[:requestSize]); err == nil {
				_, err = answerer.Write(page)
			}
		}
	}()
	page := make([]byte, device.Sector)
	return func(context.Context) error {
		if _, err := asker.Write(page[:requestSize]); err != nil {
			return err
		}
		_, err := io.ReadFull(asker, page)
		return err
	}, asker, nil
}

// RawCommit writes the next 4 KiB of a ring that has been written before, syncs,
// and reads another 4 KiB, all with direct I/O.
func RawCommit(dir string) (Op, io.Closer, error) {
	const ring = 64 * size.MiB
	path := filepath.Join(dir, "ring")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return nil, nil, err
	}
	file, err := device.Open(path)
	if err != nil {
		return nil, nil, err
	}
	if err := errors.Join(file.Write(device.Buffer(ring+device.Sector), 0), file.Sync()); err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	block, offset := device.Buffer(device.Sector), int64(0)
	return func(context.Context) error {
		offset = (offset + device.Sector) % ring
		block[0] = 1 // some disks skip a write of zeros
		return errors.Join(file.Write(block, offset), file.Sync(), file.Read(block, ring))
	}, file, nil
}
