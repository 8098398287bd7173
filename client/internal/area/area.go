// Package area keeps copies of blobs in a directory of bounded size, after
// Lee and Kang's cache of large objects.
//
// The directory is its own index, so a crash leaves nothing to repair:
//
//	tarn-area-1.<capacity>   empty; marks the directory, and gives the format
//	<key>.blob               a copy (file.go); its mtime is its last use
//	<key>.pin                empty; the copy is never evicted
//	<random>.part            a copy being fetched, and locked by the fetcher
//
// A key is the SHA-256 of a blob's name. Processes take turns to change the
// directory by locking it. Copies are read without the lock, and are not
// synced, since each is checked as it is read.
package area

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/errs"
)

// maxCopies is the most blobs in an area, since each admission lists them all.
const maxCopies = 10_000

const (
	markerPrefix = "tarn-area-1."
	copySuffix   = ".blob"
	pinSuffix    = ".pin"
	partSuffix   = ".part"

	lockTimeout = 10 * time.Second
	lockPoll    = 2 * time.Millisecond
)

// Area is an open area. It stays valid if the directory is renamed.
type Area struct{ root *os.Root }

// Create makes an area in a directory that is missing or empty.
func Create(parent *os.Root, name string, capacity int64) error {
	if err := parent.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	root, err := parent.OpenRoot(name)
	if err != nil {
		return err
	}
	defer root.Close()
	dir, err := lockDir(root)
	if err != nil {
		return err
	}
	defer dir.Close()
	if names, _ := dir.Readdirnames(1); len(names) > 0 {
		return fmt.Errorf("%s %w", root.Name(), errs.ErrExists)
	}
	return errors.Join(root.WriteFile(marker(capacity), nil, 0o600), dir.Sync())
}

// Open opens a directory that may be an area. If it is not, every call fails
// with errs.ErrNotFound, and none changes it.
func Open(parent *os.Root, name string) (*Area, error) {
	root, err := parent.OpenRoot(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, notAnArea(filepath.Join(parent.Name(), name))
	}
	return &Area{root}, err
}

func notAnArea(path string) error { return fmt.Errorf("cache area %s: %w", path, errs.ErrNotFound) }

// Close releases the directory.
func (a *Area) Close() error { return a.root.Close() }

func marker(capacity int64) string { return markerPrefix + strconv.FormatInt(capacity, 10) }

func keyOf(name string) string {
	sum := sha256.Sum256([]byte(name))
	return hex.EncodeToString(sum[:])
}

// lockDir locks the directory until the result is closed.
func lockDir(root *os.Root) (*os.File, error) {
	dir, err := root.Open(".")
	if err != nil {
		return nil, err
	}
	for start := time.Now(); ; time.Sleep(lockPoll) {
		if err = tryLock(dir); err == nil {
			return dir, nil
		}
		if !errors.Is(err, unix.EWOULDBLOCK) || time.Since(start) > lockTimeout {
			dir.Close()
			return nil, fmt.Errorf("cannot lock %s; is a process that uses it stopped? %w", root.Name(), err)
		}
	}
}

func tryLock(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

// Copy describes a cached blob.
type Copy struct {
	Name     string
	Size     int64
	LastUsed time.Time
	Pinned   bool
}

type entry struct {
	Copy // without its name, which is inside the file
	key  string
}

// listing is what the directory holds while it is locked.
type listing struct {
	capacity int64
	reserved int64    // by fetches in progress
	entries  []entry  // least recently used first
	files    []string // all of the area's own but the marker
}

// locked shows fn the directory, cleared of what crashed fetches left.
func (a *Area) locked(fn func(*listing) error) error {
	dir, err := lockDir(a.root)
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	l := listing{capacity: -1}
	slices.Sort(names)
	for _, name := range names {
		if digits, ok := strings.CutPrefix(name, markerPrefix); ok {
			if n, err := strconv.ParseInt(digits, 10, 64); err == nil {
				l.capacity = n
			}
		}
	}
	if l.capacity < 0 {
		return notAnArea(a.root.Name())
	}
	for _, name := range names {
		a.note(&l, name, names)
	}
	slices.SortStableFunc(l.entries, func(x, y entry) int { return x.LastUsed.Compare(y.LastUsed) })
	return fn(&l)
}

// note adds one of the directory's sorted names to l.
func (a *Area) note(l *listing, name string, sorted []string) {
	suffix := filepath.Ext(name)
	if suffix != copySuffix && suffix != pinSuffix && suffix != partSuffix {
		return
	}
	info, err := a.root.Lstat(name)
	if err != nil {
		return
	}
	l.files = append(l.files, name)
	switch key := strings.TrimSuffix(name, suffix); {
	case suffix == copySuffix:
		_, pinned := slices.BinarySearch(sorted, key+pinSuffix)
		l.entries = append(l.entries, entry{Copy{Size: blobSize(info.Size()), LastUsed: info.ModTime(), Pinned: pinned}, key})
	case suffix == partSuffix && !a.removeIfAbandoned(name):
		l.reserved += blobSize(info.Size())
	}
}

func (a *Area) removeIfAbandoned(part string) bool {
	f, err := a.root.Open(part)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	defer f.Close()
	return tryLock(f) == nil && a.remove(part) == nil
}

// remove succeeds if the files are gone.
func (a *Area) remove(names ...string) error {
	for _, name := range names {
		if err := a.root.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Contents returns the capacity, and the copies by name.
func (a *Area) Contents() (capacity int64, copies []Copy, err error) {
	err = a.locked(func(l *listing) error {
		capacity, copies = l.capacity, a.identify(l.entries)
		return nil
	})
	return capacity, copies, err
}

// identify reads the copies' names, and removes those that have lost theirs.
func (a *Area) identify(entries []entry) (copies []Copy) {
	for _, e := range entries {
		if f, err := a.openCopy(e.key); err == nil {
			e.Name = f.name
			copies = append(copies, e.Copy)
			f.Close()
		}
	}
	slices.SortFunc(copies, func(x, y Copy) int { return cmp.Compare(x.Name, y.Name) })
	return copies
}

// Purge removes the copies that match, with their pins, and counts them.
func (a *Area) Purge(match func(Copy) bool) (purged int, err error) {
	_, copies, err := a.Contents()
	for _, c := range copies {
		if match(c) {
			if err := a.Forget(c.Name); err != nil {
				return purged, err
			}
			purged++
		}
	}
	return purged, err
}

// Forget removes a blob's copy and pin, if it has them.
func (a *Area) Forget(name string) error {
	return a.remove(keyOf(name)+copySuffix, keyOf(name)+pinSuffix)
}

// SetPinned says whether a cached blob, and each later version of it, is safe from eviction.
func (a *Area) SetPinned(name string, pinned bool) error {
	key := keyOf(name)
	return a.locked(func(l *listing) error {
		switch {
		case !pinned && slices.Contains(l.files, key+pinSuffix):
			return a.remove(key + pinSuffix)
		case !slices.Contains(l.files, key+copySuffix):
			return fmt.Errorf("blob %q in %s: %w; read it through the cache first", name, a.root.Name(), errs.ErrNotFound)
		case pinned:
			return a.root.WriteFile(key+pinSuffix, nil, 0o600)
		}
		return nil
	})
}

// Resize sets the capacity, and evicts what no longer fits.
func (a *Area) Resize(capacity int64) error {
	return a.locked(func(l *listing) error {
		victims, ok := chooseVictims(l.entries, 0, capacity-l.reserved, maxCopies)
		if !ok {
			return fmt.Errorf("%w: pinned blobs and fetches in progress need more than %d bytes; unpin some first", errs.ErrInvalid, capacity)
		}
		return errors.Join(a.evict(victims), a.root.Rename(marker(l.capacity), marker(capacity)))
	})
}

func (a *Area) evict(victims []entry) error {
	for _, v := range victims {
		if err := a.remove(v.key + copySuffix); err != nil {
			return err
		}
	}
	return nil
}

// Empty removes the area's own files, and no others. The directory is then no area.
func (a *Area) Empty() error {
	return a.locked(func(l *listing) error { return a.remove(append(l.files, marker(l.capacity))...) })
}
