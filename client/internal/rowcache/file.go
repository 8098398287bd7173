package rowcache

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/sched"
)

const (
	magic = "tarn row cache\n\x00"
	// format changes with the file's layout and with the numbering of rows.
	format = "1"
	// MinShared is the size of the smallest shared cache.
	MinShared = 1 << 20

	lockRetry = 50 * time.Microsecond
	openRetry = 5 * time.Millisecond
)

// The bytes of the file that are locked.
const (
	usersLock  = 0 // shared by all users; exclusive to lay the file out
	writerLock = 1
)

// header starts the file.
type header struct {
	magic [len(magic)]byte
	// identity sums up the format, the cluster, the file's size and the clock
	// that its times are on. It is written last.
	identity [sha256.Size]byte
	end      atomic.Uint64 // of the log
	floor    atomic.Uint64 // records below it were cleared
	ledger   ledger
}

// file is a mapped cache file.
type file struct {
	os     *os.File
	memory []byte
	header *header
	stuck  bool // the last attempt to lock failed, so the next does not wait
}

// OpenShared opens or makes the cache in a file. If other processes are using
// it, it keeps the size that it has.
func OpenShared(ctx context.Context, path string, size int64, cluster string) (*Cache, error) {
	opened, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, fmt.Errorf("shared row cache: %w", err)
	}
	f := &file{os: opened}
	if err = f.checkPrivate(); err == nil {
		err = f.attach(ctx, size, cluster)
	}
	if err != nil {
		opened.Close()
		return nil, fmt.Errorf("shared row cache %s: %w", path, err)
	}
	const cacheLine = 64
	rest := f.memory[(unsafe.Sizeof(header{})/cacheLine+1)*cacheLine:]
	buckets := unsafe.Slice((*bucket)(unsafe.Pointer(&rest[0])), len(rest)/(bytesPerBucket+int(unsafe.Sizeof(bucket{}))))
	log := rest[len(buckets)*int(unsafe.Sizeof(bucket{})):]
	return &Cache{ledger: &f.header.ledger, shelf: &shared{f, buckets, log[:len(log)/recordAlign*recordAlign]}}, nil
}

func (f *file) checkPrivate() error {
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.os.Fd()), &stat); err != nil {
		return err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFREG || int(stat.Uid) != os.Geteuid() || stat.Mode&0o077 != 0 {
		return fmt.Errorf("%w: it must be a plain file of this user with mode 0600; remove it, or name another", errs.ErrDenied)
	}
	return nil
}

// attach maps the file. A process that is alone with it lays it out anew, unless it suits.
func (f *file) attach(ctx context.Context, size int64, cluster string) error {
	for {
		if f.setLock(usersLock, unix.F_WRLCK) {
			if err := f.layOut(size, cluster); err != nil {
				return err
			}
		}
		if f.setLock(usersLock, unix.F_RDLCK) {
			info, err := f.os.Stat()
			if err != nil {
				return err
			}
			switch _, found, err := f.readHeader(); {
			case err != nil:
				return err
			case found == identity(info.Size(), cluster):
				return f.mapAll(int(info.Size()))
			case found != [sha256.Size]byte{}:
				return fmt.Errorf("%w: other processes use it for another cluster or version; name another file", errs.ErrInvalid)
			}
			f.setLock(usersLock, unix.F_UNLCK) // whoever was laying it out has died
		}
		if !sched.Sleep(ctx, clock, openRetry) {
			return fmt.Errorf("another process keeps it locked: %w", ctx.Err())
		}
	}
}

func (f *file) readHeader() (start string, identity [sha256.Size]byte, err error) {
	var read [len(magic) + sha256.Size]byte
	n, err := f.os.ReadAt(read[:], 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return string(read[:min(n, len(magic))]), [sha256.Size]byte(read[len(magic):]), err
}

func (f *file) layOut(size int64, cluster string) error {
	start, found, err := f.readHeader()
	if err != nil {
		return err
	}
	if !strings.HasPrefix(magic, start) {
		return fmt.Errorf("%w: the file holds something else; name one that does not exist", errs.ErrInvalid)
	}
	want := identity(size, cluster)
	if info, err := f.os.Stat(); err != nil || found == want && info.Size() == size {
		return err
	}
	if err := f.os.Truncate(0); err != nil {
		return err
	}
	if _, err := f.os.WriteAt([]byte(magic), 0); err != nil {
		return err
	}
	// A store into a hole of a full file system would kill the process.
	if err := unix.Fallocate(int(f.os.Fd()), 0, 0, size); err != nil {
		return errors.Join(fmt.Errorf("reserving %d bytes: %w", size, err), f.os.Truncate(0))
	}
	_, err = f.os.WriteAt(want[:], int64(len(magic)))
	return err
}

var unknownBoot = []byte(rand.Text())

func identity(size int64, cluster string) [sha256.Size]byte {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil { // then this process cannot trust times that others wrote
		boot = unknownBoot
	}
	offsets, _ := os.ReadFile("/proc/self/timens_offsets") // absent without time namespaces
	return sha256.Sum256(fmt.Appendf(nil, "%s %d %q %q %q", format, size, cluster, boot, offsets))
}

func (f *file) mapAll(size int) (err error) {
	if f.memory, err = unix.Mmap(int(f.os.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err == nil {
		f.header = (*header)(unsafe.Pointer(&f.memory[0]))
	}
	return err
}

// setLock does not wait. The lock belongs to the open file, not to the process.
func (f *file) setLock(which int64, kind int16) bool {
	return unix.FcntlFlock(f.os.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: which, Len: 1}) == nil
}

func (f *file) lock(patience time.Duration) bool {
	for deadline := clock.Now() + patience; !f.setLock(writerLock, unix.F_WRLCK); time.Sleep(lockRetry) {
		if f.stuck || clock.Now() >= deadline {
			f.stuck = f.stuck || patience > 0
			return false
		}
	}
	f.stuck = false
	return true
}

func (f *file) unlock() { f.setLock(writerLock, unix.F_UNLCK) }

func (f *file) close() {
	_ = unix.Munmap(f.memory) // it fails only for memory that is not mapped
	f.os.Close()
}
