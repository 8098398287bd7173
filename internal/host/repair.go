package host

import (
	"context"
	"os"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/recovery"
)

// Repair recovers a volume offline and frees all its slots. No node of it may be running or paused.
func Repair(ctx context.Context, path string) error {
	d, err := openIdle(ctx, path, func(path string) (*device.File, error) {
		if _, err := os.Stat(path); err != nil { // Claim would create it
			return nil, err
		}
		return device.Claim(path)
	})
	if err != nil {
		return err
	}
	defer d.close()
	return recovery.Repair(d.Volume)
}
