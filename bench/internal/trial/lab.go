package trial

import (
	"context"
	"errors"
	"io"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/table"
)

const (
	fileName     = "bench"
	loaderFrames = 2048
)

// Lab runs the generated workload on a record file. It keeps the file from one
// run to the next while the settings allow. Close it to remove the file.
type Lab struct {
	Terminal io.Writer // for progress bars
	Label    string    // starts each of them

	bed     *testbed
	madeFor bedSettings
	places  []place // by page of the workload
}

// bedSettings are the settings that shape a testbed.
type bedSettings struct {
	disk         Disk
	nodes, pages int
}

// place is where a page's first record lies on the volume.
type place struct {
	page   page.ID
	offset int
}

// Run makes one run on a cluster that starts cold.
func (l *Lab) Run(ctx context.Context, s Settings) (r Result, err error) {
	if err := l.prepare(ctx, s); err != nil {
		return r, err
	}
	localRegion := func(node int, c *host.Config) {
		if first, end := s.Spec().Local(node); first < end {
			c.Local = []record.Region{{File: fileName, First: first * workload.RecordsPerPage, Last: end*workload.RecordsPerPage - 1}}
		}
	}
	err = l.bed.run(ctx, s, localRegion, func(n nodes) error {
		d := driver{Settings: s, target: recordFile{n}, ledger: &l.bed.ledger, terminal: l.Terminal, label: l.Label, stream: s.Spec().Stream()}
		r, err = d.run(ctx, func() { l.bed.setSlow(true) })
		return err
	})
	if err != nil {
		return r, err
	}
	return r, l.check(ctx)
}

// Close removes the volume.
func (l *Lab) Close() (err error) {
	if l.bed != nil {
		err, l.bed = l.bed.close(), nil
	}
	return err
}

func (l *Lab) prepare(ctx context.Context, s Settings) (err error) {
	needs := bedSettings{s.Disk, s.Nodes, s.Pages}
	if l.bed != nil && l.madeFor == needs {
		return nil
	}
	if err := l.Close(); err != nil {
		return err
	}
	if l.bed, err = newTestbed(ctx, s, record.VolumePages(s.Pages)); err != nil {
		return err
	}
	l.madeFor = needs
	loader := Default
	loader.Nodes, loader.Frames = 1, loaderFrames
	err = l.bed.run(ctx, loader, func(int, *host.Config) {}, func(n nodes) error { return l.createFile(ctx, n[0], s.Pages) })
	if err != nil {
		return errors.Join(err, l.Close())
	}
	return nil
}

func (l *Lab) createFile(ctx context.Context, h *host.Host, pages int) error {
	bar := progress.New(l.Terminal, "making the record file", -1)
	defer bar.Close()
	run := func(ctx context.Context, writable bool, fn func(*table.Tx) error) error {
		bar.Add(1)
		return h.Run(ctx, writable, fn)
	}
	shape := record.Shape{Size: recordSize, Count: uint64(pages) * workload.RecordsPerPage, PerPage: workload.RecordsPerPage}
	if err := h.Records().Create(ctx, run, fileName, shape); err != nil {
		return err
	}
	l.places = make([]place, pages)
	err := h.Run(ctx, false, func(tx *table.Tx) error {
		file, err := h.Records().Open(tx, fileName)
		if err != nil {
			return err
		}
		for i := range l.places {
			l.places[i].page, l.places[i].offset = file.Place(uint64(i) * workload.RecordsPerPage)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return h.Close() // writing back in batches is quicker than recovery
}

// check compares every record of the file with the ledger.
func (l *Lab) check(ctx context.Context) error {
	bar := progress.New(l.Terminal, "checking the data", int64(len(l.places)))
	defer bar.Close()
	image := l.bed.volume.NewImage()
	for i, at := range l.places {
		body, err := l.bed.readBody(at.page, image)
		if err == nil {
			err = l.bed.ledger.checkPage(uint64(i), body[at.offset:])
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		bar.Add(1)
	}
	return nil
}

// recordFile is a target whose data is a record file.
type recordFile struct{ nodes }

func (f recordFile) execute(ctx context.Context, t workload.Txn) error {
	h := f.nodes[t.Node]
	accessAll := func(tx *table.Tx) error {
		file, err := h.Records().Open(tx, fileName)
		if err != nil {
			return err
		}
		var data [recordSize]byte
		for _, a := range t.Accesses {
			if err := accessRecord(&file, a, data[:]); err != nil {
				return err
			}
		}
		return nil
	}
	return h.Decided(ctx, func() error { return h.Run(ctx, t.Updates(), accessAll) })
}

func accessRecord(file *record.File, a workload.Access, data []byte) error {
	n := recordNumber(a)
	if !a.Update {
		return file.Read(n, data)
	}
	if err := file.ReadForUpdate(n, data); err != nil {
		return err
	}
	countUpdate(data)
	return file.Write(n, data)
}
