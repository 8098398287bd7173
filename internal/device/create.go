package device

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	eraseStep = 256 << 20 // bytes of a block device zeroed between looks at the context
	fillStep  = 1 << 20   // bytes of a hole written at once
)

// Claim opens path for the sole use of this process among those of this host.
// It creates an empty file if there is nothing at path.
func Claim(path string) (*File, error) {
	flags := os.O_RDWR
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		flags |= os.O_CREATE
	} else if err == nil && info.Mode().Type() == fs.ModeDevice {
		flags |= os.O_EXCL // the kernel then refuses a device that is mounted
	}
	f, err := open(path, flags)
	if err != nil {
		return nil, err
	}
	if err := f.lock(unix.F_WRLCK, 0, 0); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Erase makes the first size bytes read as zeros. A file becomes a hole of that
// length; a block device is zeroed, and tells advance of each step.
func (f *File) Erase(ctx context.Context, size int64, advance func(bytes int64)) error {
	if !f.block {
		if err := f.file.Truncate(0); err != nil {
			return err
		}
		if err := f.Extend(size); err != nil {
			return err
		}
		return SyncPath(filepath.Dir(f.file.Name()))
	}
	for off := int64(0); off < size; off += eraseStep {
		if err := ctx.Err(); err != nil {
			return err
		}
		n := min(eraseStep, size-off)
		if err := f.control("zero", func(fd int) error { return zeroBlocks(fd, off, n) }); err != nil {
			return err
		}
		advance(n)
	}
	return f.Sync()
}

// zeroBlocks lets the device unmap the range if it can; else the kernel writes zeros.
func zeroBlocks(fd int, off, n int64) error {
	if unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n) == nil {
		return nil
	}
	return unix.Fallocate(fd, unix.FALLOC_FL_ZERO_RANGE|unix.FALLOC_FL_KEEP_SIZE, off, n)
}

// Extend lengthens a file to at least size bytes. A block device must be that long already.
func (f *File) Extend(size int64) error {
	have, err := f.Size()
	if err != nil || have >= size {
		return err
	}
	if f.block {
		return fmt.Errorf("%s has %d bytes, not %d: enlarge the device first", f.file.Name(), have, size)
	}
	if err := f.file.Truncate(size); err != nil {
		return err
	}
	return f.file.Sync()
}

// Fill writes zeros into the holes of a range, so that later writes there
// allocate nothing and their syncs touch no file-system metadata. Nobody else
// may write the range meanwhile.
func (f *File) Fill(off, n int64) error {
	if f.block {
		return nil
	}
	var zeros []byte
	for end := off + n; off < end; {
		from, to, err := f.nextHole(off, end)
		if err != nil {
			return err
		}
		for ; from < to; from += fillStep {
			if zeros == nil {
				zeros = Buffer(fillStep)
			}
			if err := f.Write(zeros[:min(fillStep, to-from)], from); err != nil {
				return err
			}
		}
		off = max(to, off+Sector)
	}
	return f.Sync()
}

// nextHole returns the whole sectors of the first hole between off and end.
func (f *File) nextHole(off, end int64) (from, to int64, err error) {
	if from, err = f.file.Seek(off, unix.SEEK_HOLE); err != nil || from >= end {
		return end, end, err
	}
	if to, err = f.file.Seek(from, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		to, err = end, nil
	}
	return (from + Sector - 1) / Sector * Sector, min(to, end) / Sector * Sector, err
}

// SyncPath makes a file's content, or a directory's entries, durable.
func SyncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}
