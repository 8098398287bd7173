package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/google/uuid"

	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

// DefaultVolumeSize is that of a new file, which is sparse.
const DefaultVolumeSize = 8 * size.GiB

// FormatOptions describe a new volume.
type FormatOptions struct {
	volume.FormatOptions
	Size     int64     // by default all of a block device or existing file, else DefaultVolumeSize
	Force    bool      // overwrite what is there, unless it is in use
	Progress io.Writer // optional: a terminal to draw on
}

// Format makes a volume at path, and returns its identity and layout.
func Format(ctx context.Context, path string, o FormatOptions) (volume.UUID, volume.Geometry, error) {
	return format(ctx, path, o, nil)
}

// format fills the volume from a backup, if there is one, before the superblocks make it a volume.
func format(ctx context.Context, path string, o FormatOptions, from *backup.Reader) (id volume.UUID, g volume.Geometry, err error) {
	_, err = os.Lstat(path)
	isNew := errors.Is(err, fs.ErrNotExist)
	file, err := device.Claim(path)
	if err != nil {
		return id, g, err
	}
	defer func() {
		file.Close()
		if err != nil && isNew {
			os.Remove(path)
		}
	}()
	if g, err = plan(file, o); err == nil && from != nil {
		err = from.Fits(g)
	}
	if err != nil {
		return id, g, fmt.Errorf("%s: %w", path, err)
	}
	if err := checkExpendable(ctx, path, file, o.Force); err != nil {
		return id, g, err
	}
	bar := progress.NewBytes(o.Progress, "zeroing", g.Size())
	defer bar.Close()
	if err := file.Erase(ctx, g.Size(), bar.Add); err != nil {
		return id, g, err
	}
	if from != nil {
		bar.Close()
		if err := from.Restore(ctx, file, g, o.Progress); err != nil {
			return id, g, err
		}
	}
	id = uuid.New()
	return id, g, volume.Format(file, id, g)
}

func plan(file *device.File, o FormatOptions) (volume.Geometry, error) {
	have, err := file.Size()
	switch {
	case err != nil:
		return volume.Geometry{}, err
	case file.IsBlock() && o.Size > have:
		return volume.Geometry{}, fmt.Errorf("the device has only %s, less than the %s asked for", size.Format(have), size.Format(o.Size))
	case o.Size != 0:
	case file.IsBlock() || have > size.MiB:
		o.Size = have
	default:
		o.Size = DefaultVolumeSize
	}
	return volume.Plan(o.Size, o.FormatOptions)
}

// checkExpendable takes a device that cannot be read for one that holds data.
func checkExpendable(ctx context.Context, path string, dev device.Device, force bool) error {
	contents, err := device.Contents(dev)
	if err != nil {
		return fmt.Errorf("refusing to format %s, which cannot be read: %w", path, err)
	}
	if v, err := volume.Open(dev); err == nil {
		if err := checkIdle(ctx, path, v); err != nil || force {
			return err
		}
		return fmt.Errorf("a Tarn volume %w at %s: check the path, or pass --force to destroy it", errs.ErrExists, path)
	} else if !errors.Is(err, volume.ErrUnformatted) {
		contents = "a Tarn volume that this release cannot open"
	}
	if contents != "" && !force {
		return fmt.Errorf("%s holds %s: check the path, or pass --force to destroy that", path, contents)
	}
	return nil
}

// checkIdle refuses a volume on which a node of any host is running.
func checkIdle(ctx context.Context, path string, v *volume.Volume) error {
	if slots, err := v.Survey(); err == nil && !slices.ContainsFunc(slots, func(s volume.SlotState) bool { return !s.Free() }) {
		return nil
	}
	pulse, beats, err := awaitBeat(ctx, v, func(volume.Pulse) bool { return true })
	if beats {
		return fmt.Errorf("%s is %w by the node at %q: stop all its nodes first", path, device.ErrInUse, pulse.Addr)
	}
	return err
}
