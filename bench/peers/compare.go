package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/peers/internal/load"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

// leadInShare is how long a run goes on before it is timed, as a share of the timed part.
const leadInShare = 0.1

// entrant is one side of a comparison.
type entrant struct {
	name    string
	clients []load.Op
	system  system.System // nil for a raw baseline

	runs []load.Run
	work system.Counts // of all the runs
}

// compare runs a workload on its systems in turn, round after round, so that
// the machine's moods fall on all alike.
func (l *lab) compare(ctx context.Context, w workload) ([]result, error) {
	w.clients = cmp.Or(w.clients, l.clients)
	var entrants []*entrant
	for _, key := range w.sites() {
		s, err := l.site(ctx, key)
		if err != nil {
			return nil, err
		}
		clients, err := w.start(s, w)
		if err != nil {
			return nil, err
		}
		entrants = append(entrants, &entrant{name: key.String(), clients: clients, system: s.system})
	}
	if w.raw != nil {
		op, closer, err := w.raw(l.dir)
		if err != nil {
			return nil, err
		}
		defer closer.Close()
		entrants = append(entrants, &entrant{name: w.rawName, clients: []load.Op{op}})
	}

	steps := []func(*entrant) error{func(e *entrant) error {
		_, err := load.Drive(ctx, e.clients, duration(l.warmUp), 0)
		return err
	}}
	for range l.rounds {
		steps = append(steps, func(e *entrant) error { return l.time(ctx, w, e) })
	}
	if l.profileDir != "" {
		steps = append(steps, func(e *entrant) error { return l.profile(ctx, w, e) })
	}
	for _, step := range steps {
		for _, e := range entrants {
			if err := step(e); err != nil {
				return nil, fmt.Errorf("%s: %w", e.name, err)
			}
		}
	}
	return summarize(w, entrants), nil
}

func (l *lab) time(ctx context.Context, w workload, e *entrant) error {
	runtime.GC() // of what the last system left
	before, err := e.usage(ctx)
	if err != nil {
		return err
	}
	run, err := load.Drive(ctx, e.clients, duration(l.seconds*leadInShare), duration(l.seconds))
	if err != nil {
		return err
	}
	e.runs = append(e.runs, run)
	l.say("%s on %s: %.0f a second", w.name, e.name, run.PerSecond)
	after, err := e.usage(ctx)
	if err == nil {
		e.work.Add(before, after)
	}
	return err
}

func (e *entrant) usage(ctx context.Context) (system.Usage, error) {
	if metered, ok := e.system.(system.Metered); ok {
		return metered.Usage(ctx)
	}
	return system.Usage{}, nil
}

// profile writes CPU profiles of this process and of the nodes, if the entrant is a form of Tarn.
func (l *lab) profile(ctx context.Context, w workload, e *entrant) error {
	if _, isTarn := e.system.(system.Metered); !isTarn {
		return nil
	}
	prefix, seconds := filepath.Join(l.profileDir, w.name+"-"+e.name), math.Ceil(l.seconds)
	file, err := os.Create(prefix + ".pprof")
	if err != nil {
		return err
	}
	if err := pprof.StartCPUProfile(file); err != nil {
		return errors.Join(err, file.Close())
	}
	var nodes errgroup.Group
	nodes.Go(func() error { return system.ProfileNodes(ctx, e.system, int(seconds), prefix) })
	_, err = load.Drive(ctx, e.clients, duration(seconds), 0)
	pprof.StopCPUProfile()
	return errors.Join(err, nodes.Wait(), file.Close())
}
