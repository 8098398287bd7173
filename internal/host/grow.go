package host

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

// blankSamples is how many sectors of new space are read to see that it is blank.
const blankSamples = 256

// sizeCall makes a node read the superblocks again. It answers with the size of its device.
const sizeCall mesh.Call[admin.None, int64] = "size"

// Grow implements admin.Operator.
func (h *Host) Grow(ctx context.Context, request admin.GrowRequest) (admin.Volume, error) {
	have, err := h.refreshSize(ctx, admin.None{})
	if err != nil {
		return admin.Volume{}, err
	}
	now := h.disk.Geometry
	now.Pages = h.disk.PageCount()
	wanted := cmp.Or(request.Size, have)
	if wanted < now.Size() {
		return admin.Volume{}, fmt.Errorf("a volume cannot shrink: it has %s, and --size is %s", size.Format(now.Size()), size.Format(wanted))
	}
	if h.disk.file != nil {
		if err := h.disk.file.Extend(wanted); err != nil {
			return admin.Volume{}, err
		}
	}
	if err := h.checkAllSee(ctx, wanted); err != nil {
		return admin.Volume{}, err
	}
	if err := checkBlank(h.disk.Device(), now.Size(), wanted); err != nil {
		return admin.Volume{}, err
	}
	if err := h.disk.Grow(wanted); err != nil {
		return admin.Volume{}, err
	}
	h.log.Info("grew the volume", "pages", h.disk.PageCount())
	err = h.checkAllSee(ctx, wanted)
	return h.describeVolume(h.view()), err
}

func (h *Host) refreshSize(context.Context, admin.None) (int64, error) {
	now, err := volume.Open(h.disk.Device())
	if err != nil {
		return 0, err
	}
	h.damagedSuperblocks.Store(int32(now.DamagedSuperblocks))
	if err := h.disk.Refresh(); err != nil {
		return 0, err
	}
	return h.disk.Device().Size()
}

func (h *Host) checkAllSee(ctx context.Context, wanted int64) error {
	for _, slot := range liveSlots(h.view()) {
		have, err := sizeCall.Ask(ctx, h.mesh, slot.Addr, admin.None{})
		if err != nil {
			return fmt.Errorf("cannot ask %s for the size of its device: %w", slot.Name, err)
		}
		if have < wanted {
			return fmt.Errorf("%s sees only %s of the device: rescan it on that host", slot.Name, size.Format(have))
		}
	}
	return nil
}

// checkBlank leaves zeroing to the operator: a node that paused in the middle
// of it could wake and wipe pages that are in use by then.
func checkBlank(dev device.Device, from, to int64) error {
	sector, sectors := device.Buffer(device.Sector), (to-from)/device.Sector
	samples := min(sectors, blankSamples)
	for i := range samples {
		if err := dev.Read(sector, from+i*sectors/samples*device.Sector); err != nil {
			return err
		}
		if slices.ContainsFunc(sector, func(b byte) bool { return b != 0 }) {
			return fmt.Errorf("the new space does not read as zeros: run `blkdiscard --zeroout --offset %d DEVICE`, then grow again", from)
		}
	}
	return nil
}
