package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/tarn-db/tarn/bench/peers/internal/load"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
	"github.com/tarn-db/tarn/internal/size"
)

// The caches that hold all the data: Tarn's default pool for 1,638,400 counters,
// and twice that for 100,000 YCSB records.
const (
	usualCache    = 256 * size.MiB
	cachePerRow   = usualCache / 1_638_400
	cachePerEntry = 2 * usualCache / 100_000
)

// lab starts systems when a workload first needs them, and checks and stops them after the last.
type lab struct {
	options
	dir      string
	progress io.Writer
	began    time.Time
	sites    []*site
}

// siteKey names a system with its data.
type siteKey struct {
	name string
	data dataset
}

func (k siteKey) String() string {
	if k.data.tenfold {
		return k.name + tenfoldSuffix
	}
	return k.name
}

const tenfoldSuffix = "-10x"

// site is a running system, with the record of what it should hold.
type site struct {
	siteKey
	dir      string
	system   system.System
	counters *load.Counters // or else
	records  *load.Records
}

// sites lists what the workload runs on.
func (w workload) sites() (keys []siteKey) {
	for _, name := range w.systems {
		if keys = append(keys, siteKey{name, w.data}); w.data.tenfold {
			keys = append(keys, siteKey{name, dataset{apart: w.data.apart}})
		}
	}
	return keys
}

func newLab(o options, progress io.Writer) (*lab, error) {
	if o.profileDir != "" {
		if err := os.MkdirAll(o.profileDir, 0o755); err != nil {
			return nil, err
		}
	}
	dir, err := os.MkdirTemp("", "tarn-peers-")
	if err != nil {
		return nil, fmt.Errorf("cannot make a temporary directory; set TMPDIR to another: %w", err)
	}
	// PostgreSQL's user must be able to reach its own directory.
	return &lab{options: o, dir: dir, progress: progress, began: time.Now()}, os.Chmod(dir, 0o711)
}

func (l *lab) say(format string, args ...any) {
	fmt.Fprintf(l.progress, "%4.0fs  %s\n", time.Since(l.began).Seconds(), fmt.Sprintf(format, args...))
}

func (l *lab) runAll(ctx context.Context, plan []workload) (results []result, err error) {
	for i, w := range plan {
		measured, err := l.compare(ctx, w)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", w.name, err)
		}
		results = append(results, measured...)
		for _, s := range slices.Clone(l.sites) {
			if slices.ContainsFunc(plan[i+1:], func(later workload) bool { return slices.Contains(later.sites(), s.siteKey) }) {
				continue
			}
			if err := l.retire(ctx, s); err != nil {
				return nil, fmt.Errorf("checking the data of %s: %w", s, err)
			}
		}
	}
	l.say("all data checked")
	return results, nil
}

// site returns the running system, which it may have to start and load.
func (l *lab) site(ctx context.Context, key siteKey) (s *site, err error) {
	if i := slices.IndexFunc(l.sites, func(s *site) bool { return s.siteKey == key }); i >= 0 {
		return l.sites[i], nil
	}
	l.say("loading %s", key)
	s = &site{siteKey: key}
	if s.dir, err = os.MkdirTemp(l.dir, key.name); err != nil {
		return nil, err
	}
	config := system.Config{Dir: s.dir, Scarce: key.data.scarce, Workers: key.data.workers, Connections: l.connections}
	if key.data.ycsb {
		if s.records, err = load.NewRecords(l.records); err != nil {
			return nil, err
		}
		s.records.Describe(&config)
		config.Cache = max(usualCache, int64(l.records)*cachePerEntry)
	} else {
		scale := 1
		if key.data.tenfold {
			scale = 10
		}
		s.counters = load.NewCounters(scale * l.rows)
		s.counters.Describe(&config)
		config.Cache = int64(scale) * max(usualCache, int64(l.rows)*cachePerRow)
	}
	if s.system, err = system.Start(ctx, key.name, config); err != nil {
		return nil, fmt.Errorf("starting %s: %w", key, err)
	}
	l.sites = append(l.sites, s)
	if key.data.ycsb {
		err = s.records.Preheat(ctx, s.system)
	}
	return s, err
}

// retire checks a site's data and removes it.
func (l *lab) retire(ctx context.Context, s *site) (err error) {
	l.say("checking %s", s)
	if s.records != nil {
		err = s.records.Check(ctx, s.system)
	} else {
		err = s.counters.Check(ctx, s.system)
	}
	l.sites = slices.DeleteFunc(l.sites, func(other *site) bool { return other == s })
	return errors.Join(err, s.system.Close(), os.RemoveAll(s.dir))
}

func (l *lab) close() (err error) {
	for _, s := range l.sites {
		err = errors.Join(err, s.system.Close())
	}
	return errors.Join(err, os.RemoveAll(l.dir))
}
