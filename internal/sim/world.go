// Package sim runs whole clusters of the real directory, lock, coherency, log
// and recovery code over a fake network, clock, replicated log and disk. A seed
// decides the settings, the workload, every interleaving and every fault, so it
// replays a run exactly.
//
// A run has three acts. Clients work while faults strike at I/O and messages.
// Then everything is healed, and every node must commit again, every slot and
// exile be free, and every unknown outcome be answered. Last, the power fails
// and the volume alone must hold all that was committed.
package sim

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wire"
	"github.com/tarn-db/tarn/replacement"
)

// Simulated time.
const (
	chaosTime   = 2500 * time.Millisecond
	healingTime = 30 * time.Second
	lockTimeout = time.Second
)

var timing = wire.Timing{
	Tick: 15 * time.Millisecond, Heartbeat: 50 * time.Millisecond, Retry: 50 * time.Millisecond, Lease: 250 * time.Millisecond,
	Suspect: 150 * time.Millisecond, Silence: 500 * time.Millisecond, DiskStall: 400 * time.Millisecond,
}

type world struct {
	scheduler
	log io.Writer // nil unless a run is being watched

	// What the seed chose.
	settings       wire.Settings
	timing         wire.Timing
	policy         string
	frames         int
	records        int
	clientsPerNode int
	locality       float64
	thinkTime      time.Duration
	chaosTime      time.Duration
	layout         layout
	format         volume.FormatOptions

	nodes   []*node
	disk    *disk
	volume  *volume.Volume
	logs    map[volume.Generation]*replicatedLog
	holders map[volume.Holder]*run // of the members that have not drained
	faults  *faults
	history history

	inFlight int    // transactions
	healed   bool   // every fault has ended
	quiet    bool   // the clients begin no more transactions
	over     bool   // no node starts again
	digest   uint32 // of all writes and messages
	failure  error
}

// newWorld keeps pools, logs and batches small, so that the rare paths are common.
func newWorld(seed uint64, log io.Writer) *world {
	w := &world{log: log, chaosTime: chaosTime, timing: timing, logs: map[volume.Generation]*replicatedLog{}, holders: map[volume.Holder]*run{}}
	w.rng = rand.New(rand.NewPCG(seed, 0))
	w.settings = wire.Settings{Coherency: wire.Coherency(seed % 2), LockCaching: seed/2%2 == 0}
	w.policy = pick(w, replacement.Names()...)
	w.frames, w.records = pick(w, 6, 6, 8, 16), pick(w, 8, 32, 64)
	w.clientsPerNode, w.locality = pick(w, 1, 2, 4), pick(w, 0, 0.5, 0.9)
	w.thinkTime = time.Duration(w.clientsPerNode*pick(w, 20, 40, 80)) * time.Millisecond
	w.layout, w.format = barePages{w.records}, volume.FormatOptions{Slots: 10, LogSize: volume.MinLogSize, Batch: 3}
	if seed/4%3 == 2 { // a split writes more pages than the smallest pools and logs allow
		w.layout, w.frames, w.format.LogSize = tableRows{w.records}, 24+w.frames, 3*volume.MinLogSize
	}
	for i := range pick(w, 3, 3, 4) {
		w.nodes = append(w.nodes, &node{index: i, name: fmt.Sprintf("n%d", i+1), routes: make([]route, 4), holder: volume.Holder{Dir: w.nonce()}})
	}
	w.faults = newFaults(w)
	return w
}

func pick[T any](w *world, choices ...T) T { return choices[w.rng.IntN(len(choices))] }

// run plays the three acts on a disk made of storage, and returns the first thing that went wrong.
func (w *world) run(storage *[]byte) error {
	w.logf("%+v, %s, %d frames, %T of %d records, %d nodes", w.settings, w.policy, w.frames, w.layout, w.records, len(w.nodes))
	w.history = history{failf: w.failf, writers: make([][]*attempt, w.records)}
	if err := w.makeVolume(storage); err != nil {
		return err
	}
	for _, n := range w.nodes {
		w.start(n, n.index == 0)
	}
	director := w.newProcess()
	director.Go(func() { w.direct(director) })
	for w.failure == nil && w.step() {
	}
	switch {
	case w.failure != nil:
		return w.failure
	case w.tasks > 0:
		return fmt.Errorf("%d tasks outlived their processes", w.tasks)
	}
	w.history.checkAcyclic()
	return errors.Join(w.failure, w.checkVolume())
}

func (w *world) makeVolume(storage *[]byte) error {
	size := volume.SizeFor(w.layout.pages(), w.format)
	*storage = slices.Grow((*storage)[:0], int(size))[:size]
	clear(*storage)
	w.disk = &disk{w: w, bytes: *storage, unsynced: map[int64]*unsynced{}}
	g, err := volume.Plan(size, w.format)
	if err == nil {
		err = volume.Format(faultless{w.disk}, volume.UUID{1}, g)
	}
	if err == nil {
		w.volume, err = volume.Open(faultless{w.disk})
	}
	return err
}

func (w *world) checkVolume() error {
	snapshot, err := recovery.Offline(w.volume)
	if err != nil {
		return err
	}
	return w.layout.check(snapshot, w.history.newest)
}

// judgeEnd fails the run if a member ended for a reason that no injected fault explains.
func (w *world) judgeEnd(cause error) {
	for _, expected := range []error{member.ErrDeposed, member.ErrFenced, member.ErrExpelled, member.ErrStopped, errIO, errKilled} {
		if errors.Is(cause, expected) {
			return
		}
	}
	w.failf("a member ended with: %v", cause)
}

func (w *world) anyNode() *node { return pick(w, w.nodes...) }

func (w *world) addrs() (addrs []string) {
	for _, n := range w.nodes {
		addrs = append(addrs, n.name)
	}
	return addrs
}

func (w *world) trace(where uint64, what []byte) {
	w.digest = crc32.Update(w.digest+uint32(where)+uint32(w.now), crc32.IEEETable, what)
}

func (w *world) failf(format string, args ...any) {
	if w.failure == nil {
		w.failure = fmt.Errorf("at %s: %s", w.now, fmt.Sprintf(format, args...))
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.failf("%v", err)
	}
}

func (w *world) logf(format string, args ...any) {
	if w.log != nil {
		fmt.Fprintf(w.log, "%12.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) logger(n *node) *slog.Logger {
	if w.log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(slog.NewTextHandler(w.log, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Float64("t", w.now.Seconds())
		}
		return a
	}})).With("on", n.name)
}
