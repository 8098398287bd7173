package sim

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/device"
)

// tearSize is the unit in which a write is lost or torn.
const tearSize = 512

var (
	errKilled = errors.New("the process is dead")
	errIO     = errors.New("injected I/O error")
)

// disk is the shared device. It promises less than the docs assume: a flush
// covers only the sectors that the flushing process has written or read.
type disk struct {
	w        *world
	bytes    []byte
	unsynced map[int64]*unsynced // by offset
}

type unsynced struct {
	durable [device.Sector]byte
	writer  *run
	seenBy  []*run
}

func (d *disk) land(by *run, p []byte, off int64) {
	for sector := off &^ (device.Sector - 1); sector < off+int64(len(p)); sector += device.Sector {
		u := d.unsynced[sector]
		if u == nil {
			u = &unsynced{durable: [device.Sector]byte(d.bytes[sector:])}
			d.unsynced[sector] = u
		}
		u.writer, u.seenBy = by, append(u.seenBy[:0], by)
	}
	copy(d.bytes[off:], p)
}

// lose undoes a random part of the unsynced writes that lost selects.
func (d *disk) lose(lost func(*unsynced) bool) {
	for _, sector := range slices.Sorted(maps.Keys(d.unsynced)) {
		if u := d.unsynced[sector]; lost(u) {
			share := pick(d.w, 0, 0.5, 1)
			for piece := 0; piece < device.Sector; piece += tearSize {
				if d.w.chance(share) {
					copy(d.bytes[sector+int64(piece):], u.durable[piece:piece+tearSize])
				}
			}
			delete(d.unsynced, sector)
		}
	}
}

// attachment is the disk as one process sees it. Each call takes time, and may
// be where its process is paused or killed.
type attachment struct {
	*disk
	by *run
}

func (a attachment) begin(point faultPoint) error {
	if a.by.dead {
		return errKilled
	}
	failed := a.w.faults.at(point, a.by)
	a.by.sleep(a.w.latency(20*time.Microsecond, 400*time.Microsecond))
	for a.by.diskHung && !a.by.dead {
		a.by.sleep(a.w.timing.Tick)
	}
	switch {
	case a.by.dead:
		return errKilled
	case failed:
		return errIO
	}
	return nil
}

func (a attachment) Read(p []byte, off int64) error {
	if err := a.begin(atRead); err != nil {
		return err
	}
	copy(p, a.bytes[off:])
	for sector, u := range a.unsynced {
		if off <= sector && sector < off+int64(len(p)) && !slices.Contains(u.seenBy, a.by) {
			u.seenBy = append(u.seenBy, a.by)
		}
	}
	return nil
}

// Write may land in two parts, in either order, so that readers and crashes find it torn.
func (a attachment) Write(p []byte, off int64) error {
	point := a.w.pointOf(off)
	a.w.trace(uint64(off), p[:tearSize])
	if err := a.begin(point); err != nil {
		return err
	}
	if a.w.chance(0.25) {
		cut := tearSize * (1 + a.w.rng.IntN(len(p)/tearSize-1))
		if a.w.chance(0.5) {
			a.land(a.by, p[:cut], off)
			p, off = p[cut:], off+int64(cut)
		} else {
			a.land(a.by, p[cut:], off+int64(cut))
			p = p[:cut]
		}
		if err := a.begin(point); err != nil {
			return err
		}
	}
	a.land(a.by, p, off)
	if point == atPageWrite {
		a.w.logf("%s wrote block %d", a.by.node.name, 1+(off-a.w.volume.Geometry.Offset(1))/device.Sector)
	}
	return nil
}

func (a attachment) Sync() error {
	err := a.begin(atSync)
	if errors.Is(err, errIO) { // a failed flush drops its data, unless somebody has read it
		a.lose(func(u *unsynced) bool { return u.writer == a.by && len(u.seenBy) == 1 })
	} else if err == nil {
		maps.DeleteFunc(a.unsynced, func(_ int64, u *unsynced) bool { return slices.Contains(u.seenBy, a.by) })
	}
	return err
}

func (d *disk) Size() (int64, error) { return int64(len(d.bytes)), nil }

// faultless is the disk with no delays or faults, for formatting and checking.
type faultless struct{ *disk }

func (d faultless) Read(p []byte, off int64) error  { copy(p, d.bytes[off:]); return nil }
func (d faultless) Write(p []byte, off int64) error { copy(d.bytes[off:], p); return nil }
func (d faultless) Sync() error                     { return nil }

func (w *world) pointOf(off int64) faultPoint {
	switch g := w.volume.Geometry; {
	case off < g.BatchOffset(0):
		return atControlWrite
	case off < g.BatchOffset(g.Slots):
		return atSlotWrite
	}
	return atPageWrite
}
