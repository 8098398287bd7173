package buffer

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
	"github.com/tarn-db/tarn/internal/wal"
)

// Source is where a Writer finds the pages that were queued.
type Source interface {
	// Snapshot copies a page, and returns where it goes and how much of the log must be durable first.
	Snapshot(id page.ID, into page.Image) (b volume.Block, logged volume.Position, ok bool)
	// Written reports that the version that Snapshot gave is durable in its block.
	Written(id page.ID, lsn page.LSN)
}

// Writer writes pages back in batches. It writes only what it is asked to (L5).
type Writer struct {
	rt    sched.Runtime
	slot  *volume.Slot
	log   *wal.Log
	stats *stats.Node
	work  sched.Bell

	mu    sync.Mutex
	queue []page.ID // a page is in it once at most, so the pages in memory bound it
}

// NewWriter returns a writer for a member's slot.
func NewWriter(rt sched.Runtime, slot *volume.Slot, log *wal.Log, counters *stats.Node) *Writer {
	return &Writer{rt: rt, slot: slot, log: log, stats: counters, work: sched.NewBell()}
}

// Queue asks for a page to be written.
func (w *Writer) Queue(id page.ID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.queue = append(w.queue, id)
	w.work.Ring()
}

// Run writes until ctx ends or a write fails. A failure is final (L4).
func (w *Writer) Run(ctx context.Context, source Source) error {
	batch := w.slot.Volume.NewBatch()
	for {
		if err := w.rt.Wait(ctx, w.work, sched.Forever); err != nil {
			return err
		}
		if err := w.write(ctx, source, batch, w.next()); err != nil {
			return fmt.Errorf("writing pages back: %w", err)
		}
	}
}

func (w *Writer) next() []page.ID {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := min(len(w.queue), w.slot.Volume.Geometry.Batch)
	pages := w.queue[:n:n]
	if w.queue = w.queue[n:]; len(w.queue) > 0 {
		w.work.Ring()
	}
	slices.Sort(pages) // neighbours share a write
	return pages
}

func (w *Writer) write(ctx context.Context, source Source, batch *volume.Batch, pages []page.ID) error {
	batch.Targets = batch.Targets[:0]
	var logged volume.Position
	for _, id := range pages {
		if block, end, ok := source.Snapshot(id, batch.Image(len(batch.Targets))); ok {
			batch.Targets, logged = append(batch.Targets, volume.Target{Page: id, Block: block}), max(logged, end)
		}
	}
	if len(batch.Targets) == 0 {
		return nil
	}
	if err := w.log.Force(ctx, logged); err != nil { // L1
		return err
	}
	if err := w.slot.WriteBatch(w.rt, batch); err != nil {
		return err
	}
	w.stats.Add(stats.DiskWrites, len(batch.Targets))
	for i, t := range batch.Targets {
		w.log.Written(t.Page, batch.Image(i).LSN())
		source.Written(t.Page, batch.Image(i).LSN())
	}
	return nil
}
