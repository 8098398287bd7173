package host

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/mesh"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// Defaults and limits of a Config.
const (
	DefaultPoolSize = 256 * size.MiB
	DefaultPolicy   = "1-dpl"
	DefaultVoters   = 3
	maxName         = 255
)

// Config describes a node. Only Volume and Dir are required.
type Config struct {
	Volume string // the path of a file or block device
	Dir    string
	Name   string // by default the peer address

	Listen    string // for peers; by default a free port on loopback
	Advertise string
	Join      []string

	// Each of these ports is off unless it is given.
	ClientAddr, HTTPAddr, NBDAddr string
	Pprof                         bool

	PoolSize    int64
	Policy      string
	Local       []record.Region
	LockTimeout time.Duration
	Voters      int

	// These two count only on the node that cold-starts the cluster.
	Coherency          string
	DisableLockCaching bool

	TLSDir   string
	Insecure bool
	Logger   *slog.Logger

	// For benchmarks and tests.
	Device     device.Device                     // in place of Volume
	Wrap       func(device.Device) device.Device // wraps Device, or the opened Volume
	Dial       mesh.DialFunc
	LocalPages func(page.ID) bool // in place of Local, on a volume of bare pages without tables
	Abandoned  volume.Generation  // known to have no members, so not waited for; 0 is that of a new volume
	Timing     wire.Timing

	settings wire.Settings
}

// complete fills in the defaults, and refuses what no volume could make right.
func (c *Config) complete() error {
	c.Listen = cmp.Or(c.Listen, "127.0.0.1:0")
	c.PoolSize = cmp.Or(c.PoolSize, DefaultPoolSize)
	c.Policy = cmp.Or(c.Policy, DefaultPolicy)
	c.Voters = cmp.Or(c.Voters, DefaultVoters)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	switch {
	case c.Volume == "" && c.Device == nil:
		return errors.New("no volume is given: name the shared file or block device with --volume")
	case c.Dir == "":
		return errors.New("no directory is given: name one for this node alone with --dir")
	case len(c.Name) > maxName || !utf8.ValidString(c.Name) || strings.ContainsFunc(c.Name, unicode.IsControl):
		return fmt.Errorf("node name %q is not printable text of at most %d bytes", c.Name, maxName)
	case c.Voters != 3 && c.Voters != 5:
		return fmt.Errorf("a cluster has 3 or 5 voters, not %d", c.Voters)
	case c.LockTimeout < 0:
		return fmt.Errorf("lock timeout %v is negative", c.LockTimeout)
	}
	if _, err := replacement.New(c.Policy, 1); err != nil {
		return err
	}
	coherency, err := wire.ParseCoherency(cmp.Or(c.Coherency, wire.ROARIES.String()))
	if err != nil {
		return err
	}
	c.settings = wire.Settings{Coherency: coherency, LockCaching: !c.DisableLockCaching}
	return c.checkAddrs()
}

func (c *Config) checkAddrs() error {
	addrs := slices.Concat(c.Join, []string{c.Listen, c.Advertise, c.ClientAddr, c.HTTPAddr})
	if !isSocketPath(c.NBDAddr) {
		addrs = append(addrs, c.NBDAddr)
	}
	for _, addr := range addrs {
		if addr != "" && !isHostPort(addr) {
			return fmt.Errorf("address %q is not HOST:PORT, like 10.0.0.1:7403", addr)
		}
	}
	return nil
}

func isHostPort(addr string) bool {
	_, port, err := net.SplitHostPort(addr)
	if err != nil || strings.Contains(addr, "/") {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}
