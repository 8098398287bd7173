package device

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// maxInFlight bounds the reads, and apart from them the writes, that are with
// the kernel at once. Each holds a thread.
const maxInFlight = 32

// File is a regular file or a block device, opened for direct I/O.
type File struct {
	file          *os.File
	block         bool
	reads, writes gate
	inUseBytes    int64 // the length of the lock that shows the file in use; zero is all of it
}

type gate chan struct{}

func (g gate) enter() { g <- struct{}{} }
func (g gate) leave() { <-g }

// Open opens an existing file or block device, which others may have open too.
func Open(path string) (*File, error) { return openShared(path, os.O_RDWR) }

// OpenReadOnly is Open for those who only look.
func OpenReadOnly(path string) (*File, error) { return openShared(path, os.O_RDONLY) }

func openShared(path string, flags int) (*File, error) {
	f, err := open(path, flags)
	if err != nil {
		return nil, err
	}
	f.inUseBytes = 1
	if err := f.lock(unix.F_RDLCK, 0, f.inUseBytes); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func open(path string, flags int) (*File, error) {
	info, err := os.Stat(path)
	block := err == nil && info.Mode().Type() == fs.ModeDevice
	if err == nil && !block && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	file, err := os.OpenFile(path, flags|unix.O_DIRECT, 0o600)
	switch {
	case errors.Is(err, unix.EINVAL):
		return nil, fmt.Errorf("%s does not support direct I/O: use a block device, or a file system such as ext4 or XFS", path)
	case errors.Is(err, unix.EBUSY):
		return nil, fmt.Errorf("%s is %w: it is mounted, or part of another device", path, ErrInUse)
	case err != nil:
		return nil, err
	}
	return &File{file: file, block: block, reads: make(gate, maxInFlight), writes: make(gate, maxInFlight)}, nil
}

// IsBlock tells a block device from a regular file.
func (f *File) IsBlock() bool { return f.block }

// Read implements Device.
func (f *File) Read(p []byte, off int64) error {
	f.reads.enter()
	defer f.reads.leave()
	_, err := f.file.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%s ends before byte %d: %w", f.file.Name(), off+int64(len(p)), io.ErrUnexpectedEOF)
	}
	return err
}

// Write implements Device.
func (f *File) Write(p []byte, off int64) error {
	f.writes.enter()
	defer f.writes.leave()
	_, err := f.file.WriteAt(p, off)
	return err
}

// Sync implements Device.
func (f *File) Sync() error { return f.control("sync", unix.Fdatasync) }

// Size implements Device.
func (f *File) Size() (int64, error) { return f.file.Seek(0, io.SeekEnd) }

// Close gives up the file's locks, once no I/O is in flight.
func (f *File) Close() error {
	// A forked child shares the descriptor until it execs, and would keep the volume
	// in use that long. A lock from Hold is left to last as long as the I/O.
	_ = f.lock(unix.F_UNLCK, 0, f.inUseBytes)
	return f.file.Close()
}

// control runs a system call on the descriptor, which stays open meanwhile.
func (f *File) control(op string, call func(fd int) error) error {
	raw, err := f.file.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = call(int(fd)) }); closed != nil {
		err = closed
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: f.file.Name(), Err: err}
	}
	return nil
}
