package datadir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// lockWait lets a process that was just killed finish dying.
const lockWait = time.Second

// Lock creates dir if need be, and keeps other processes out of it until the file is closed.
func Lock(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(lockWait); ; time.Sleep(lockWait / 50) {
		err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) || time.Now().After(deadline) {
			break
		}
	}
	if err == nil {
		// The number only serves the message below, so a full disk may lose it.
		_, _ = lock.WriteAt(fmt.Appendf(nil, "%-10d\n", os.Getpid()), 0)
		return lock, nil
	}
	defer lock.Close()
	if !errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	holder, pid := "another process", 0
	if _, err := fmt.Fscan(lock, &pid); err == nil {
		holder = "process " + strconv.Itoa(pid)
	}
	return nil, fmt.Errorf("%s is already running in %s: stop it, or give this one a --dir of its own", holder, dir)
}

// bindingOf names the locked inode and its machine in a way that lasts across
// reboots, and that neither a copy of the file nor a clone of the disk shares.
func bindingOf(lock *os.File) (string, error) {
	var file unix.Statx_t
	var system unix.Statfs_t
	if err := errors.Join(
		unix.Statx(int(lock.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_INO|unix.STATX_BTIME, &file),
		unix.Fstatfs(int(lock.Fd()), &system),
	); err != nil {
		return "", fmt.Errorf("identify %s: %w", lock.Name(), err)
	}
	name := fmt.Appendln(nil, system.Fsid.Val, file.Ino, file.Btime.Sec, file.Btime.Nsec)
	for _, path := range []string{"/etc/machine-id", "/sys/class/dmi/id/product_uuid"} {
		id, _ := os.ReadFile(path) // a container may have neither
		name = append(name, id...)
	}
	return fmt.Sprintf("%x", sha256.Sum256(name)), nil
}

// Close unlocks the directory, even if a child that has yet to exec shares the descriptor.
func (d *Dir) Close() error {
	_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN)
	return d.lock.Close()
}
