package device

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Processes of one host see each other through advisory locks on the volume.
// Every opener shares byte 0, Claim takes all bytes, and a node holds one byte
// chosen by its key. The kernel drops a lock only when the last I/O through
// its descriptor has returned.

// ErrInUse reports that another user of the device is in the way.
var ErrInUse = errors.New("in use")

// Hold shows this process as present under key, until Close or its death.
func (f *File) Hold(key [16]byte) error { return f.lock(unix.F_WRLCK, keyOffset(key), 1) }

// Absent reports that no other opener with the same Host holds key.
func (f *File) Absent(key [16]byte) bool {
	probe := unix.Flock_t{Type: unix.F_WRLCK, Start: keyOffset(key), Len: 1}
	err := f.control("test lock", func(fd int) error { return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &probe) })
	return err == nil && probe.Type == unix.F_UNLCK
}

// Host is equal for two openers only if they see each other's locks: they have
// the same inode open under the same running kernel.
func (f *File) Host() ([16]byte, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return [16]byte{}, err
	}
	var stat unix.Stat_t
	if err := f.control("stat", func(fd int) error { return unix.Fstat(fd, &stat) }); err != nil {
		return [16]byte{}, err
	}
	sum := sha256.Sum256(fmt.Appendf(boot, " %d %d", stat.Dev, stat.Ino))
	return [16]byte(sum[:16]), nil
}

func keyOffset(key [16]byte) int64 { return 1 + int64(binary.LittleEndian.Uint64(key[:])>>2) }

func (f *File) lock(kind int16, off, n int64) error {
	err := f.control("lock", func(fd int) error {
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: off, Len: n})
	})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return fmt.Errorf("%s is %w by another tarn process on this host: stop that first", f.file.Name(), ErrInUse)
	}
	return err
}
