package faulttest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
)

// lateWrite is a cluster whose last node, the sleeper, has been stopped between
// its fence check and its write of a page.
type lateWrite struct {
	*cluster
	volume *volume.Volume
	page   page.ID
}

const (
	sleeper                = 2
	earlyWord, currentWord = "<early>", "<current>"
)

var victims = rows{"victims", 40}

func TestFailure08LateWriteHarmsNothing(t *testing.T) {
	t.Parallel()
	t.Run("the sleeper rejoins", func(t *testing.T) {
		t.Parallel()
		w := stopBeforeWrite(t)
		w.overtake()
		w.landLateWrite()
		victims.expect(t, w.dial(0), currentWord)

		w.heal()
		w.awaitTidy()
		victims.expect(t, w.dial(sleeper), currentWord)
		if !w.blockHolds(w.volume.Geometry.Home(w.page), currentWord) {
			t.Errorf("page %d has not gone home", w.page)
		}
		w.killAll()
		w.restartAndVerify()
	})
	t.Run("all restart without their directories", func(t *testing.T) {
		t.Parallel()
		w := stopBeforeWrite(t)
		w.overtake()
		w.landLateWrite()
		w.check()
		for i := range w.nodes {
			w.wipe(i)
		}
		w.restartAndVerify()
	})
	t.Run("it sleeps through a cold start", func(t *testing.T) {
		t.Parallel()
		w := stopBeforeWrite(t)
		w.wipe(0)
		w.wipe(1)
		w.start(0)
		w.start(1)
		w.overtake()
		w.landLateWrite()
		w.killAll()
		w.restartAndVerify()
	})
}

func stopBeforeWrite(t *testing.T) *lateWrite {
	w := &lateWrite{cluster: startCluster(t, layout{format: smallVolume, flags: smallPool, rigged: true})}
	w.volume = openVolume(t, w.file)
	cl := w.dial(sleeper)
	victims.fill(t, cl, earlyWord)
	w.arm(sleeper, earlyWord)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go rows{"ballast", 2000}.tryFill(ctx, cl, "-") //nolint:errcheck // it pushes the victims out of the pool, and so hangs
	var offset int64
	await.Success(t, "the trap springs", func() error {
		_, line, _ := strings.Cut(w.nodes[sleeper].process.Log.String(), trapSprung)
		_, err := fmt.Sscanln(line, &offset)
		return err
	})
	g := w.volume.Geometry
	w.page = page.ID((offset - g.PagesOffset()) / int64(g.PageSize))
	return w
}

// overtake has the others change the page, write it, and drop it from their logs.
// After that no redo could mend what a late write destroyed.
func (w *lateWrite) overtake() {
	cl := w.dial(0)
	victims.fill(w.t, cl, currentWord)
	round := 0
	await.Success(w.t, "no log holds the page", func() error {
		round++
		rows{"ballast", 200}.fill(w.t, cl, fmt.Sprint(round))
		return w.unlogged()
	})
	w.awaitStatus(0, "the sleeper is in quarantine", func(s admin.Status) error {
		return mentions(fmt.Sprint(s.Advice), "may yet wake")
	})
}

func (w *lateWrite) unlogged() error {
	slots, err := w.volume.Survey()
	for _, slot := range slots {
		if slot.Incarnation == 0 || slot.Settled {
			continue
		}
		changes := 0
		_, readErr := wal.Read(w.volume, slot, func(c wal.Change) {
			if c.Page == w.page {
				changes++
			}
		})
		if err = errors.Join(err, readErr); changes > 0 {
			return fmt.Errorf("slot %d has %d changes of page %d", slot.Slot, changes, w.page)
		}
	}
	return err
}

// landLateWrite resumes the sleeper, which stops again right after its write.
func (w *lateWrite) landLateWrite() {
	w.signal(sleeper, syscall.SIGCONT)
	await.True(w.t, "the late write lands", func() bool { return strings.Contains(w.nodes[sleeper].process.Log.String(), trapPassed) })
	if !w.blockHolds(w.volume.Geometry.Home(w.page), earlyWord) {
		w.t.Fatalf("the late write has missed the home of page %d", w.page)
	}
}

func (w *lateWrite) blockHolds(b volume.Block, word string) bool {
	image := w.volume.NewImage()
	must(w.t, w.volume.ReadPage(w.page, b, image))
	return bytes.Contains(image, []byte(word))
}

func (w *lateWrite) restartAndVerify() {
	w.heal()
	w.awaitTidy()
	for i := range w.nodes {
		victims.expect(w.t, w.dial(i), currentWord)
	}
	w.check()
}
