package host

import (
	"context"
	"fmt"
	"io"

	"github.com/tarn-db/tarn/internal/check"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/recovery"
	"github.com/tarn-db/tarn/internal/volume"
)

// Report is what Check found.
type Report struct {
	Volume volume.UUID `json:"volume"`
	check.Report
}

// Err returns nil if the volume is sound.
func (r Report) Err() error {
	switch len(r.Problems) {
	case 0:
		return nil
	case 1:
		return fmt.Errorf("the volume is not sound: %s", r.Problems[0])
	}
	return fmt.Errorf("the volume is not sound: %s, and %d more problems", r.Problems[0], len(r.Problems)-1)
}

// PrintReport writes a report for people to read.
func PrintReport(w io.Writer, r Report) {
	fmt.Fprintf(w, "volume %s: %d tables with %d rows, %d record files, %d blobs; %d pages used, %d free\n",
		r.Volume, r.Tables, r.Rows, r.RecordFiles, r.Blobs, r.UsedPages, r.FreePages)
	for _, problem := range r.Problems {
		fmt.Fprintln(w, "!", problem)
	}
	if len(r.Problems) == 0 {
		fmt.Fprintln(w, "sound")
	}
}

// Check reads an idle volume as recovery would leave it, and writes nothing.
// It draws its progress on terminal, which may be nil.
func Check(ctx context.Context, path string, terminal io.Writer) (Report, error) {
	d, err := openIdle(ctx, path, device.OpenReadOnly)
	if err != nil {
		return Report{}, err
	}
	defer d.close()
	snapshot, err := recovery.Offline(d.Volume)
	if err != nil {
		return Report{}, fmt.Errorf("the logs of %s cannot be recovered: %w", path, err)
	}
	var bar *progress.Bar
	var started bool
	var shown int64
	r := Report{Volume: d.UUID}
	r.Report = check.Run(interruptible{ctx, snapshot}, d.PageCount(), d.Geometry.PageSize, func(done, total int64) {
		if !started {
			bar, started = progress.New(terminal, "checking", total), true
		}
		bar.Add(done - shown)
		shown = done
	})
	bar.Close()
	if r.Problems == nil {
		r.Problems = []string{} // JSON shows a list, not null
	}
	if d.DamagedSuperblocks > 0 {
		r.Problems = append(r.Problems, "one of the two superblocks is damaged; `tarn grow` on the running cluster rewrites both")
	}
	return r, context.Cause(ctx)
}

// interruptible ends a check soon after its context, by having no more pages.
type interruptible struct {
	ctx      context.Context
	snapshot *recovery.Snapshot
}

func (i interruptible) Page(id page.ID) (page.Image, error) {
	if err := i.ctx.Err(); err != nil {
		return nil, err
	}
	return i.snapshot.Page(id)
}

func openIdle(ctx context.Context, path string, open func(string) (*device.File, error)) (disk, error) {
	d, err := openDisk(Config{Volume: path}, open)
	if err != nil {
		return d, err
	}
	if err = checkIdle(ctx, path, d.Volume); err != nil {
		d.close()
	}
	return d, err
}
