package backup

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
)

// spoolBytes is how far reading may run ahead of the stream. The last pass
// holds writers up, and does not wait for the stream if it fits in here.
const spoolBytes = 32 << 20

var (
	errSlow  = fmt.Errorf("%w: the backup's reader is too slow for the rate of writing, and writers cannot wait longer; use a faster destination", errs.ErrOverloaded)
	errGrown = errors.New("the volume grew during the backup; take it again")
)

// Write streams a backup of a volume of geometry g, whose transactions run runs.
func Write(ctx context.Context, w io.Writer, run table.Runner, g volume.Geometry) error {
	s := &spool{room: semaphore.NewWeighted(spoolBytes), batches: make(chan []page.Image, spoolBytes/g.PageSize)}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.pour(ctx, w, g) })
	group.Go(func() error {
		copied := false
		err := run(ctx, true, func(tx *table.Tx) error {
			if copied {
				return nil
			}
			if err := tx.Space().Copy(s); err != nil {
				return err
			}
			if tx.Space().Pages() != g.Pages {
				return errGrown
			}
			copied = true
			return nil
		})
		if err == nil {
			close(s.batches)
		}
		return err
	})
	return group.Wait()
}

// spool is the space.Sink between reading pages and writing the stream.
type spool struct {
	room    *semaphore.Weighted // in bytes
	batches chan []page.Image   // never full; closed once the copy is whole
}

func bytesIn(images []page.Image) int64 { return int64(len(images) * len(images[0])) }

func (s *spool) Put(ctx context.Context, images []page.Image, timeout time.Duration) error {
	if len(images) == 0 {
		return nil
	}
	if timeout != sched.Forever {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, errSlow)
		defer cancel()
	}
	if s.room.Acquire(ctx, bytesIn(images)) != nil {
		return context.Cause(ctx)
	}
	s.batches <- images
	return nil
}

func (s *spool) Drain(ctx context.Context) error {
	if err := s.room.Acquire(ctx, spoolBytes); err != nil {
		return err
	}
	s.room.Release(spoolBytes)
	return nil
}

// pour writes the stream, and ends it only if the copy is whole.
func (s *spool) pour(ctx context.Context, w io.Writer, g volume.Geometry) error {
	if _, err := w.Write(le.AppendUint32([]byte(magic), format)); err != nil {
		return err
	}
	z, err := zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(window))
	if err != nil {
		return err
	}
	if err := binary.Write(z, le, pack(g)); err != nil {
		return err
	}
	for count := uint64(0); ; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case images, more := <-s.batches:
			if !more {
				_, err := z.Write(le.AppendUint64([]byte{endMark}, count))
				return errors.Join(err, z.Close())
			}
			if err := writeImages(z, images); err != nil {
				return err
			}
			count += uint64(len(images))
			s.room.Release(bytesIn(images))
		}
	}
}

func writeImages(w io.Writer, images []page.Image) error {
	mark := []byte{pageMark}
	for _, image := range images {
		if _, err := w.Write(mark); err != nil {
			return err
		}
		if _, err := w.Write(image); err != nil {
			return err
		}
	}
	return nil
}
