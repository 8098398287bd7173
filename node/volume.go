package node

import (
	"context"

	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/volume"
)

// FormatOptions describe a volume. A zero field takes its default.
type FormatOptions struct {
	// Size is in bytes. The default is all of a block device, or a sparse file of 8 GiB.
	Size int64
	// PageSize is 4 (the default), 8, 16 or 32 KiB.
	PageSize int
	// Slots bounds the number of nodes: 16 by default, 64 at most. A node that
	// restarts after a crash needs a second one for a moment.
	Slots int
	// LogSize is the bytes of log in each slot. The default is up to 64 MiB.
	LogSize int64
	// Force overwrites whatever is at the path, unless it is in use.
	Force bool
}

// Format makes a volume in a file or on a block device. If the path holds a
// volume already, the error matches ErrExists.
func Format(ctx context.Context, path string, o FormatOptions) error {
	_, _, err := host.Format(ctx, path, host.FormatOptions{
		Size: o.Size, Force: o.Force,
		FormatOptions: volume.FormatOptions{PageSize: o.PageSize, Slots: o.Slots, LogSize: o.LogSize},
	})
	return err
}

// Check verifies a volume on which no node runs, and changes nothing. It
// returns nil only if the volume is sound.
func Check(ctx context.Context, path string) error {
	report, err := host.Check(ctx, path, nil)
	if err != nil {
		return err
	}
	return report.Err()
}
