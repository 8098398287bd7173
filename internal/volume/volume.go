// Package volume lays Tarn's structures out on the shared device, and holds the
// primitives of fencing. docs/volume-format.md describes the bytes.
package volume

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
)

// UUID tells one volume from all others.
type UUID = uuid.UUID

// ErrUnformatted reports a device with no superblock.
var ErrUnformatted = errors.New("not a Tarn volume")

// Volume is an open volume.
type Volume struct {
	UUID UUID
	// Geometry is as it was at Open. PageCount follows growth.
	Geometry Geometry
	// DamagedSuperblocks is the number of copies that Open could not use.
	DamagedSuperblocks int

	dev   device.Device
	pages *atomic.Uint64
}

type superblock struct {
	uuid     UUID
	geometry Geometry
}

func (s *superblock) Code(c *codec.Coder) {
	c.Fixed(s.uuid[:])
	s.geometry.Code(c)
}

// Format makes a volume on a device that reads as zeros.
func Format(dev device.Device, id UUID, g Geometry) error {
	if err := g.validate(); err != nil {
		return err
	}
	return flushRecord(dev, superblockKind, &superblock{id, g}, secondSuperblock, 0)
}

// Open reads the superblocks. It writes nothing.
func Open(dev device.Device) (*Volume, error) {
	size, err := dev.Size()
	if err != nil {
		return nil, err
	}
	var copies []superblock
	var firstErr error
	for _, off := range []int64{0, secondSuperblock} {
		if off+sector > size {
			continue
		}
		var s superblock
		found, err := readRecord(dev, off, superblockKind, &s)
		firstErr = cmp.Or(firstErr, err)
		if found {
			copies = append(copies, s)
		}
	}
	if len(copies) == 0 || errors.Is(firstErr, errUnknownFormat) {
		return nil, cmp.Or(firstErr, ErrUnformatted)
	}
	s, last := copies[0], copies[len(copies)-1]
	if s.uuid != last.uuid {
		return nil, fmt.Errorf("the superblocks name two volumes, %s and %s", s.uuid, last.uuid)
	}
	s.geometry.Pages = max(s.geometry.Pages, last.geometry.Pages) // a Grow may have been cut short
	if err := s.geometry.validate(); err != nil {
		return nil, fmt.Errorf("superblock: %w", err)
	}
	if size < s.geometry.Size() {
		return nil, fmt.Errorf("the device has %d bytes but the volume needs %d: it was cut short, or this host has not seen it grow", size, s.geometry.Size())
	}
	v := &Volume{UUID: s.uuid, Geometry: s.geometry, DamagedSuperblocks: 2 - len(copies), dev: dev, pages: new(atomic.Uint64)}
	v.pages.Store(uint64(s.geometry.Pages))
	return v, nil
}

// On returns the same volume, reached through a wrapper of its device.
func (v *Volume) On(dev device.Device) *Volume {
	wrapped := *v
	wrapped.dev = dev
	return &wrapped
}

// Device returns the device beneath.
func (v *Volume) Device() device.Device { return v.dev }

// PageCount returns the number of pages as of the last Open, Grow or Refresh.
func (v *Volume) PageCount() page.ID { return page.ID(v.pages.Load()) }

// Refresh notices growth made by another host.
func (v *Volume) Refresh() error {
	now, err := Open(v.dev)
	if err != nil {
		return err
	}
	v.raisePageCount(now.Geometry.Pages)
	return nil
}

func (v *Volume) raisePageCount(pages page.ID) {
	for {
		old := v.pages.Load()
		if old >= uint64(pages) || v.pages.CompareAndSwap(old, uint64(pages)) {
			return
		}
	}
}

// Grow extends the volume to size bytes. The device must have them already,
// reading as zeros. Growing to the present size rewrites both superblocks.
func (v *Volume) Grow(size int64) error {
	if err := v.Refresh(); err != nil {
		return err
	}
	have, err := v.dev.Size()
	if err != nil {
		return err
	}
	g := v.Geometry
	g.Pages = g.pagesIn(size)
	switch {
	case g.Pages < v.PageCount():
		return fmt.Errorf("a volume cannot shrink: it has %d pages, and %d bytes hold %d", v.PageCount(), size, g.Pages)
	case have < size:
		return fmt.Errorf("the device has only %d bytes: enlarge it to %d first", have, size)
	}
	if err := Format(v.dev, v.UUID, g); err != nil {
		return err
	}
	v.raisePageCount(g.Pages)
	return nil
}

// NewImage returns a blank page, aligned for I/O.
func (v *Volume) NewImage() page.Image { return device.Buffer(v.Geometry.PageSize) }

// ReadPage reads block b into image, and verifies that it is page id.
func (v *Volume) ReadPage(id page.ID, b Block, image page.Image) error {
	if err := v.dev.Read(image, v.Geometry.Offset(b)); err != nil {
		return fmt.Errorf("reading page %d: %w", id, err)
	}
	return image.Verify(id)
}
