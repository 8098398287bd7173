package area

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
)

// Begin hears which version of a blob is coming, and returns where its bytes go.
type Begin func(Version) (io.Writer, error)

// Source asks the cluster for a blob in one round trip. It calls begin with the
// present version and, unless that is held, writes all its bytes to the result.
type Source func(held Version, begin Begin) error

// Get writes the present version of a blob to the writer that begin returns,
// and reports whether all of it came from the area. Trouble with the area's
// own disk only costs the caching.
func (a *Area) Get(name string, source Source, begin Begin) (hit bool, err error) {
	var held Version
	cached, err := a.openCopy(keyOf(name))
	if err == nil {
		defer cached.Close()
		held = cached.version
	}
	var w io.Writer
	err = a.fetch(name, source, held, func(v Version) (_ io.Writer, err error) {
		hit = cached != nil && v == held
		w, err = begin(v)
		return w, err
	})
	if errors.Is(err, errs.ErrNotFound) && cached != nil {
		_ = a.Forget(name) // it can never be served again
	}
	if err != nil || !hit {
		return false, err
	}
	a.touch(keyOf(name) + copySuffix)
	sent, err := cached.send(w)
	if !errors.Is(err, errDamaged) {
		return err == nil, err
	}
	// Fetch the blob again, and hand on only what w has yet to get.
	_ = a.remove(keyOf(name) + copySuffix) // if it stays, it fails its check again
	return false, a.fetch(name, source, Version{}, func(v Version) (io.Writer, error) {
		if v != held {
			return nil, fmt.Errorf("%w: the blob changed while a damaged copy of it was being mended; read it again", errs.ErrChanged)
		}
		return &skipper{w, sent}, nil
	})
}

// touch records a use by the precise clock: the file system's is too coarse to order uses.
func (a *Area) touch(file string) { _ = a.root.Chtimes(file, time.Time{}, time.Now()) }

// fetch calls source, and keeps what it sends if there is room.
func (a *Area) fetch(name string, source Source, held Version, begin Begin) error {
	var part *partFile
	err := source(held, func(v Version) (io.Writer, error) {
		w, err := begin(v)
		if err != nil || v == held {
			return w, err
		}
		part, err = a.admit(name, v)
		switch {
		case errors.Is(err, errs.ErrNotFound): // the area itself is missing
			return nil, err
		case part == nil:
			return w, nil
		}
		return tee{w, part}, nil
	})
	if part != nil {
		a.settle(name, part)
	}
	return err
}

// admit drops the old copy, makes room for the new one and reserves it with a
// file of full length. It returns nil, having evicted nothing else, if it cannot.
func (a *Area) admit(name string, v Version) (part *partFile, err error) {
	key := keyOf(name)
	err = a.locked(func(l *listing) error {
		if err := a.remove(key + copySuffix); err != nil {
			return err
		}
		others := slices.DeleteFunc(l.entries, func(e entry) bool { return e.key == key })
		victims, ok := chooseVictims(others, v.Size, l.capacity-l.reserved, maxCopies-1)
		if !ok {
			return nil
		}
		if err := a.evict(victims); err != nil {
			return err
		}
		file := rand.Text() + partSuffix
		f, err := a.root.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		part = &partFile{file: f, name: file, err: errors.Join(tryLock(f), f.Truncate(fileSize(v.Size)))}
		return nil
	})
	if part != nil {
		part.begin(name, v) // which may take a while, so not under the lock
	}
	return part, err
}

// settle makes a complete part the blob's copy, and removes any other.
func (a *Area) settle(name string, part *partFile) {
	defer part.file.Close()
	if part.err == nil && part.written == part.size {
		// Under the lock, or a listing could miss the file under both its names.
		if dir, err := lockDir(a.root); err == nil {
			defer dir.Close()
			a.touch(part.name)
			if a.root.Rename(part.name, keyOf(name)+copySuffix) == nil {
				return
			}
		}
	}
	_ = a.remove(part.name) // or the next listing will
}

// tee fills a part on the way to w. Only w can fail the transfer.
type tee struct {
	w    io.Writer
	part *partFile
}

func (t tee) Write(b []byte) (int, error) {
	t.part.append(b)
	return t.w.Write(b)
}

// skipper drops the first bytes written to it.
type skipper struct {
	w    io.Writer
	skip int64
}

func (s *skipper) Write(b []byte) (int, error) {
	skipped := min(s.skip, int64(len(b)))
	s.skip -= skipped
	n, err := s.w.Write(b[skipped:])
	return int(skipped) + n, err
}
