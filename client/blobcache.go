package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/tarn-db/tarn/client/internal/area"
	"github.com/tarn-db/tarn/internal/errs"
)

// BlobCache keeps copies of blobs on a local disk, in named areas that each
// have a capacity. It survives crashes, and is safe for concurrent use, also by
// several processes. Its methods return ErrNotFound for an area that is missing.
type BlobCache struct{ root *os.Root }

// AreaInfo describes an area of a BlobCache.
type AreaInfo struct {
	Name, Dir      string
	Capacity, Used int64        // bytes of blobs
	Blobs          []CachedBlob // by name
}

// CachedBlob describes a copy in an area.
type CachedBlob struct {
	Name     string
	Size     int64
	LastUsed time.Time
	Pinned   bool
}

var validAreaName = regexp.MustCompile(`^[\pL\pN][\pL\pN._-]{0,62}$`)

func checkArea(name string, capacity int64) error {
	if !validAreaName.MatchString(name) {
		return fmt.Errorf("%w: area name %q; use up to 63 letters, digits, '.', '-' and '_', starting with a letter or digit", errs.ErrInvalid, name)
	}
	if capacity < 0 {
		return fmt.Errorf("%w: an area's capacity cannot be negative", errs.ErrInvalid)
	}
	return nil
}

// OpenBlobCache opens the cache in dir, which it creates if need be.
func OpenBlobCache(dir string) (*BlobCache, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	return &BlobCache{root}, nil
}

// Close leaves the cache on the disk for the next user.
func (bc *BlobCache) Close() error { return bc.root.Close() }

// in opens an area for the length of fn.
func (bc *BlobCache) in(name string, fn func(*area.Area) error) error {
	if err := checkArea(name, 0); err != nil {
		return err
	}
	a, err := area.Open(bc.root, name)
	if err != nil {
		return err
	}
	defer a.Close()
	return fn(a)
}

// GetBlobCached is GetBlob through an area. One round trip checks the cached
// copy, and brings the blob only if that is missing or out of date. A damaged
// copy is fetched again, and a blob that cannot fit is streamed without being kept.
func (c *Client) GetBlobCached(ctx context.Context, cache *BlobCache, areaName, name string, w io.Writer) (info BlobInfo, hit bool, err error) {
	source := func(held area.Version, begin area.Begin) error {
		return c.download(ctx, name, held, begin)
	}
	err = cache.in(areaName, func(a *area.Area) error {
		hit, err = a.Get(name, source, describeInto(&info, name, w))
		return err
	})
	return info, hit, err
}

// CreateArea makes an area for capacity bytes of blobs, or returns ErrExists.
func (bc *BlobCache) CreateArea(name string, capacity int64) error {
	if err := checkArea(name, capacity); err != nil {
		return err
	}
	return area.Create(bc.root, name, capacity)
}

// RemoveArea removes an area and its copies, pinned or not.
func (bc *BlobCache) RemoveArea(name string) error {
	if err := bc.in(name, (*area.Area).Empty); err != nil {
		return err
	}
	return bc.root.Remove(name)
}

// RenameArea returns ErrExists if the new name is taken.
func (bc *BlobCache) RenameArea(name, newName string) error {
	if err := checkArea(newName, 0); err != nil {
		return err
	}
	if _, err := bc.Area(name); err != nil {
		return err
	}
	err := bc.root.Rename(name, newName)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("cache area %q %w", newName, errs.ErrExists)
	}
	return err
}

// ResizeArea evicts what no longer fits. It refuses a capacity that the pinned copies exceed.
func (bc *BlobCache) ResizeArea(name string, capacity int64) error {
	if err := checkArea(name, capacity); err != nil {
		return err
	}
	return bc.in(name, func(a *area.Area) error { return a.Resize(capacity) })
}

// Area describes one area.
func (bc *BlobCache) Area(name string) (AreaInfo, error) {
	info := AreaInfo{Name: name, Dir: filepath.Join(bc.root.Name(), name)}
	err := bc.in(name, func(a *area.Area) (err error) {
		var copies []area.Copy
		info.Capacity, copies, err = a.Contents()
		for _, c := range copies {
			info.Used += c.Size
			info.Blobs = append(info.Blobs, CachedBlob(c))
		}
		return err
	})
	return info, err
}

// Areas describes all the areas, by name.
func (bc *BlobCache) Areas() (areas []AreaInfo, err error) {
	entries, err := fs.ReadDir(bc.root.FS(), ".")
	for _, entry := range entries {
		if !entry.IsDir() || checkArea(entry.Name(), 0) != nil {
			continue
		}
		if info, err := bc.Area(entry.Name()); err == nil {
			areas = append(areas, info)
		} else if !errors.Is(err, errs.ErrNotFound) {
			return nil, err
		}
	}
	return areas, err
}

// Purge removes the area's copies that match, pinned or not, and returns their number.
func (bc *BlobCache) Purge(areaName string, match func(CachedBlob) bool) (purged int, err error) {
	err = bc.in(areaName, func(a *area.Area) error {
		purged, err = a.Purge(func(c area.Copy) bool { return match(CachedBlob(c)) })
		return err
	})
	return purged, err
}

// Pin keeps a cached blob, and each later version of it, from being evicted.
func (bc *BlobCache) Pin(areaName, name string) error {
	return bc.in(areaName, func(a *area.Area) error { return a.SetPinned(name, true) })
}

// Unpin undoes Pin.
func (bc *BlobCache) Unpin(areaName, name string) error {
	return bc.in(areaName, func(a *area.Area) error { return a.SetPinned(name, false) })
}
