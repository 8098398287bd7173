package faulttest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/sched"
)

// patiences are the deadlines of calls. The short ones leave outcomes unknown;
// the long ones let the client resolve them.
var patiences = []time.Duration{20 * time.Millisecond, time.Second, time.Second, 3 * time.Second, 3 * time.Second, 15 * time.Second}

// modestRate leaves the CPU to the nodes, when many tests run at once.
const modestRate = 50

// harmless are the errors that a fault may cause, and that promise no effect.
var harmless = []error{
	client.ErrUnavailable, client.ErrOverloaded, client.ErrLockTimeout, client.ErrTxDone, context.DeadlineExceeded, context.Canceled,
}

// load is a set of workers that run transactions and keep their history.
type load struct {
	t       testing.TB
	history history
	workers []*worker
	epoch   time.Time
	stamps  atomic.Uint32
	failed  atomic.Int64

	stop    context.CancelFunc
	running sync.WaitGroup
}

// user is a client, which two workers share.
type user struct {
	client *client.Client
	cached bool
}

type worker struct {
	user
	load    *load
	id      int
	random  *rand.Rand
	commits atomic.Int64
}

// startLoad runs two workers for each user. Together they begin about rate transactions a second.
func startLoad(t testing.TB, seed uint64, rate int, users ...user) *load {
	t.Helper()
	_, err := users[0].client.Do(clustertest.Context(t), client.EnsureTable(shelfTable), client.EnsureTable(journalTable))
	must(t, err)
	l := &load{t: t, epoch: time.Now()}
	t.Logf("time=%s the load begins", l.epoch.Format(logTime))
	for i, u := range slices.Concat(users, users) {
		l.workers = append(l.workers, &worker{load: l, id: i, user: u, random: rand.New(rand.NewPCG(seed, uint64(i)))})
	}
	var ctx context.Context
	ctx, l.stop = context.WithCancel(t.Context())
	t.Cleanup(l.halt)
	pause := time.Duration(len(l.workers)) * time.Second / time.Duration(max(rate, 1))
	for _, w := range l.workers {
		l.running.Go(func() { w.run(ctx, pause) })
	}
	return l
}

func (l *load) nextStamp() stamp { return stamp(l.stamps.Add(1)) }

func (l *load) halt() {
	l.stop()
	l.running.Wait()
}

func (w *worker) run(ctx context.Context, pause time.Duration) {
	for ctx.Err() == nil {
		// Workers wake together, since conflicts and races need company.
		if !sched.Sleep(ctx, sched.System{}, pause-time.Since(w.load.epoch)%pause) {
			return
		}
		call, cancel := context.WithTimeout(ctx, patiences[w.random.IntN(len(patiences))])
		err := w.perform(client.WithAffinity(call, fmt.Sprint(w.random.IntN(16))), w.anyShelf(), w.anyCall())
		cancel()
		if err != nil && !slices.ContainsFunc(harmless, func(kind error) bool { return errors.Is(err, kind) }) {
			w.load.t.Errorf("time=%s worker %d: %v", time.Now().Format(logTime), w.id, err)
			return
		}
	}
}

// anyShelf favours one, so that a node gets leases as well as conflicts.
func (w *worker) anyShelf() int {
	if w.random.IntN(2) == 0 {
		return w.id % (len(w.load.workers) / 2) % shelves
	}
	return w.random.IntN(shelves)
}

type call func(context.Context, *transaction) error

func (w *worker) anyCall() call {
	switch i := w.random.IntN(len(scripts) + 3); {
	case i < len(scripts):
		return w.playing(scripts[i])
	case i == len(scripts):
		return w.transferAtOnce
	default:
		return w.readOne
	}
}

func (w *worker) playing(s script) call {
	return func(ctx context.Context, t *transaction) error { return w.interact(ctx, t, s) }
}

// perform makes a call and records it. It returns the error of one that has had no effect.
func (w *worker) perform(ctx context.Context, shelf int, do call) error {
	l := w.load
	t := transaction{worker: w.id, shelf: shelf, began: time.Since(l.epoch)}
	err := do(ctx, &t)
	t.ended = time.Since(l.epoch)
	switch {
	case errors.Is(err, client.ErrOutcomeUnknown):
		t.outcome = unknown
	case err != nil && !errors.Is(err, client.ErrResultsLost):
		l.failed.Add(1)
		return err
	case t.stamp != 0:
		w.commits.Add(1)
	}
	l.history.add(t)
	return nil
}

// awaitProgress waits until every worker has committed again.
func (l *load) awaitProgress() {
	l.t.Helper()
	var before []int64
	for _, w := range l.workers {
		before = append(before, w.commits.Load())
	}
	for i, w := range l.workers {
		await.True(l.t, fmt.Sprint("worker ", i, " commits"), func() bool { return w.commits.Load() > before[i] || l.t.Failed() })
	}
}

// takeStock ends the load, adds a read of every shelf to the history, and returns the journal.
func (l *load) takeStock(cl *client.Client) (journal map[stamp]bool) {
	l.t.Helper()
	l.halt()
	auditor := &worker{load: l, id: len(l.workers), user: user{client: cl}, random: rand.New(rand.NewPCG(0, 0))}
	ctx := clustertest.Context(l.t)
	await.Success(l.t, "the journal is read", func() (err error) {
		journal, err = readJournal(ctx, cl)
		return err
	})
	for shelf := range shelves {
		await.Success(l.t, "a shelf is read", func() error { return auditor.perform(ctx, shelf, auditor.playing(stocktaking)) })
	}
	return journal
}

// verify ends the load, and fails the test unless the history and what the cluster holds are sound.
func (l *load) verify(cl *client.Client) {
	l.t.Helper()
	journal := l.takeStock(cl)
	must(l.t, l.history.verify(journal, l.t.ArtifactDir))

	var hits uint64
	for _, w := range l.workers[:len(l.workers)/2] {
		hits += w.client.RowCacheStats().Hits
	}
	doubtful, late := 0, 0
	for _, t := range l.history.transactions {
		if t.outcome == unknown {
			if doubtful++; journal[t.stamp] {
				late++
			}
		}
	}
	l.t.Logf("checked %d transactions, %d of them commits; %d failed; %d had an unknown outcome, and %d of those committed; %d cache hits",
		len(l.history.transactions), len(journal), l.failed.Load(), doubtful, late, hits)
}

// The whole check, from the workers to porcupine, notices changes that the history knows nothing of.
func TestCheckerFindsTampering(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Nodes: 1})
	ctx, cl := clustertest.Context(t), dial(t, client.Options{Addrs: c.Addrs()})
	l := startLoad(t, 1, modestRate, user{client: cl})
	l.awaitProgress()
	l.verify(cl)
	verdict := func(tampering client.Op) string {
		_, err := cl.Do(ctx, tampering)
		must(t, err)
		return fmt.Sprint(l.history.verify(l.takeStock(cl), t.TempDir))
	}
	must(t, mentions(verdict(client.Add(shelfTable, rowKey(0, 0), 1)), "not strictly serializable"))
	commit := slices.IndexFunc(l.history.transactions, func(t transaction) bool { return t.stamp != 0 && t.outcome == acknowledged })
	must(t, mentions(verdict(client.Delete(journalTable, journalKey(l.history.transactions[commit].stamp))), "is lost"))
}
