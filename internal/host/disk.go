package host

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/volume"
)

// disk is an open volume and the file under it.
type disk struct {
	*volume.Volume
	file *device.File // nil if the device was handed in
	host volume.Nonce
}

// openDisk writes nothing.
func openDisk(c Config, open func(path string) (*device.File, error)) (d disk, err error) {
	dev := c.Device
	if dev == nil {
		if d.file, err = open(c.Volume); errors.Is(err, fs.ErrNotExist) {
			return d, fmt.Errorf("volume %s does not exist: check the path, or make it with `tarn format`", c.Volume)
		} else if err != nil {
			return d, err
		}
		// Without a name for the host, deaths are merely proved later.
		d.host, _ = d.file.Host()
		dev = d.file
	}
	if c.Wrap != nil {
		dev = c.Wrap(dev)
	}
	if d.Volume, err = volume.Open(dev); err != nil {
		err = explainUnopened(c.Volume, dev, err)
		d.close()
	}
	return d, err
}

func explainUnopened(path string, dev device.Device, err error) error {
	if !errors.Is(err, volume.ErrUnformatted) {
		return fmt.Errorf("volume %s: %w", path, err)
	}
	if contents, _ := device.Contents(dev); contents != "" {
		return fmt.Errorf("%s is %w, and holds %s: check the path", path, err, contents)
	}
	return fmt.Errorf("%s is %w: check the path, or run `tarn format` on it", path, err)
}

func (d disk) close() {
	if d.file != nil {
		d.file.Close()
	}
}

// announce lets other processes of this host tell whether this one lives.
func (d disk) announce(dir volume.Nonce) error {
	if d.file == nil {
		return nil
	}
	return d.file.Hold(dir)
}

// departed reports that a holder ran on this host, and no longer has the volume open (F5).
func (d disk) departed(h volume.Holder) bool {
	return d.host != volume.Nonce{} && h.Host == d.host && d.file.Absent(h.Dir)
}

func (d disk) prepare(off, n int64) error {
	if d.file == nil {
		return nil
	}
	return d.file.Fill(off, n)
}
