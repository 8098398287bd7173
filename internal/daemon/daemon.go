// Package daemon is `tarn node`: its settings, its log and its life as a process.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/settings"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// Daemon holds the settings of `tarn node`.
type Daemon struct {
	config              host.Config
	local               []string
	lockCaching         bool
	logLevel, logFormat string
}

// New defines the daemon's flags. docs/configuration.md describes them.
func New(flags *pflag.FlagSet) *Daemon {
	d := &Daemon{config: host.Config{PoolSize: host.DefaultPoolSize}}
	c := &d.config
	flags.SortFlags = false
	flags.String(settings.FileFlag, "", "a YAML `FILE` with these flags as keys")
	flags.StringVar(&c.Volume, "volume", "", "the `PATH` of the shared file or block device")
	flags.StringVar(&c.Dir, "dir", "", "a `DIR` for this node alone; it holds no data")
	flags.StringVar(&c.Name, "name", "", "unique in the cluster (default: the peer address)")

	flags.StringVar(&c.Listen, "listen", "127.0.0.1:7403", "the `HOST:PORT` for other nodes")
	flags.StringVar(&c.Advertise, "advertise", "", "the `HOST:PORT` at which other nodes reach --listen, if that differs")
	flags.StringSliceVar(&c.Join, "join", nil, "other nodes' --listen, as `HOST:PORT[,...]`; running nodes are also found through the volume")
	flags.StringVar(&c.ClientAddr, "addr", "127.0.0.1:7400", "the `HOST:PORT` for applications and tarn commands")
	flags.StringVar(&c.HTTPAddr, "http", "127.0.0.1:7401", "the `HOST:PORT` for metrics, health and the status page")
	flags.StringVar(&c.NBDAddr, "nbd", "", "a `HOST:PORT` or socket path at which to export blobs as disks")
	flags.StringVar(&c.TLSDir, "tls", "", "a node's `DIR` from 'tarn certs'")
	flags.BoolVar(&c.Insecure, "insecure", false, "listen beyond loopback without TLS")

	flags.Var((*size.Bytes)(&c.PoolSize), "pool-size", "the memory for cached pages")
	flags.StringVar(&c.Policy, "policy", host.DefaultPolicy, "page replacement: "+strings.Join(replacement.Names(), ", "))
	flags.StringSliceVar(&d.local, "local", nil, "records that this node uses most, as `FILE:FIRST-LAST[,...]`")
	flags.DurationVar(&c.LockTimeout, "lock-timeout", member.DefaultLockTimeout, "how long a transaction waits for one lock")
	flags.StringVar(&c.Coherency, "coherency", wire.ROARIES.String(), "ro-aries or aries-sd; the node that starts the cluster decides")
	flags.BoolVar(&d.lockCaching, "lock-caching", true, "keep locks between transactions; the node that starts the cluster decides")
	flags.IntVar(&c.Voters, "voters", host.DefaultVoters, "how many nodes vote in Raft, 3 or 5; give all nodes the same")

	flags.StringVar(&d.logLevel, "log-level", "info", "debug, info, warn or error")
	flags.StringVar(&d.logFormat, "log-format", "text", "text or json")
	flags.BoolVar(&c.Pprof, "pprof", false, "serve Go's profiles under /debug/pprof/")
	return d
}

// Config returns the node that the flags describe.
func (d *Daemon) Config(log io.Writer) (config host.Config, err error) {
	config = d.config
	config.DisableLockCaching = !d.lockCaching
	if config.PoolSize == 0 {
		return config, errors.New("--pool-size is 0: give the pool some memory, such as 256MiB")
	}
	for _, text := range d.local {
		region, ok := parseRegion(text)
		if !ok {
			return config, fmt.Errorf("--local %q is not FILE:FIRST-LAST, like accounts:0-999", text)
		}
		config.Local = append(config.Local, region)
	}
	config.Logger, err = d.logger(log)
	return config, err
}

// Run returns when ctx ends and the node has left, or when it is drained or refused.
func (d *Daemon) Run(ctx context.Context, log io.Writer) error {
	config, err := d.Config(log)
	if err != nil {
		return err
	}
	h, err := host.Start(config)
	if err != nil {
		return err
	}
	go limitHeap(ctx, func() int64 { return h.Tuning().PoolSize })
	select {
	case <-ctx.Done():
	case <-h.Done():
	}
	return h.Close()
}

func (d *Daemon) logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(d.logLevel)) != nil {
		return nil, fmt.Errorf("unknown --log-level %q: choose debug, info, warn or error", d.logLevel)
	}
	options := &slog.HandlerOptions{Level: level}
	switch strings.ToLower(d.logFormat) {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, fmt.Errorf("unknown --log-format %q: choose text or json", d.logFormat)
}

// parseRegion reads FILE:FIRST-LAST, where FILE may have colons of its own.
func parseRegion(text string) (r record.Region, ok bool) {
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 {
		return r, false
	}
	first, last, _ := strings.Cut(text[colon+1:], "-")
	var firstErr, lastErr error
	r.File = strings.TrimSpace(text[:colon])
	r.First, firstErr = strconv.ParseUint(strings.TrimSpace(first), 10, 64)
	r.Last, lastErr = strconv.ParseUint(strings.TrimSpace(last), 10, 64)
	return r, r.File != "" && firstErr == nil && lastErr == nil && r.First <= r.Last
}
