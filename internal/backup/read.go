package backup

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/volume"
)

// restoreBatch is the most bytes that a restore writes at once.
const restoreBatch = 1 << 20

var (
	// ErrNotBackup means that the stream is something else.
	ErrNotBackup = errors.New("it is not a Tarn backup; give a file that tarn backup wrote")
	// ErrDamaged means that the stream is cut short or altered.
	ErrDamaged = errors.New("the backup is incomplete or damaged")
)

// Reader reads a backup once.
type Reader struct {
	// Geometry is that of the volume that the backup was taken from.
	Geometry volume.Geometry

	source *source
	frame  *zstd.Decoder
}

// source remembers a failure to read, which is no fault of the backup.
type source struct {
	io.Reader
	total int64
	err   error
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	s.total += int64(n)
	if err != nil && !errors.Is(err, io.EOF) {
		s.err = err
	}
	return n, err
}

// NewReader reads the start of a backup.
func NewReader(stream io.Reader) (*Reader, error) {
	r := &Reader{source: &source{Reader: stream}}
	var start [len(magic) + 4]byte
	_, err := io.ReadFull(r.source, start[:])
	switch version := le.Uint32(start[len(magic):]); {
	case r.source.err == nil && string(start[:len(magic)]) != magic:
		return nil, ErrNotBackup
	case err != nil:
		return nil, r.damaged(err)
	case version != format:
		return nil, fmt.Errorf("the backup has format %d, and this version of Tarn reads only format %d", version, format)
	}
	if r.frame, err = zstd.NewReader(r.source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window)); err != nil {
		return nil, err
	}
	var stored geometry
	if err := binary.Read(r.frame, le, &stored); err != nil {
		return nil, r.damaged(err)
	}
	r.Geometry = stored.unpack()
	if planned, err := volume.Plan(r.Geometry.Size(), r.Options()); err != nil || planned != r.Geometry {
		return nil, r.damaged(errors.New("it describes no possible volume"))
	}
	return r, nil
}

// Options would format a volume like the one that the backup was taken from.
func (r *Reader) Options() volume.FormatOptions {
	g := r.Geometry
	return volume.FormatOptions{PageSize: g.PageSize, Slots: g.Slots, LogSize: g.LogSize, Batch: g.Batch}
}

func (r *Reader) damaged(err error) error {
	switch {
	case r.source.err != nil:
		return r.source.err
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: it ends too early", ErrDamaged)
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// Pages shows each image in turn, and returns nil only if the backup is whole.
func (r *Reader) Pages(ctx context.Context, visit func(page.Image) error) error {
	defer r.frame.Close()
	image := make(page.Image, r.Geometry.PageSize)
	var mark [1]byte
	for count := uint64(0); ctx.Err() == nil; count++ {
		if _, err := io.ReadFull(r.frame, mark[:]); err != nil {
			return r.damaged(err)
		}
		if mark[0] != pageMark {
			return r.end(mark[0], count)
		}
		if _, err := io.ReadFull(r.frame, image); err != nil {
			return r.damaged(err)
		}
		if image.Blank() || image.Verify(image.ID()) != nil || image.ID() >= r.Geometry.Pages {
			return r.damaged(fmt.Errorf("image %d is not an intact page", count))
		}
		if err := visit(image); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

// end reads past the end of the frame, which verifies its checksum.
func (r *Reader) end(mark byte, count uint64) error {
	const countSize = 8
	rest, err := io.ReadAll(io.LimitReader(r.frame, countSize+1))
	if err == nil && (mark != endMark || len(rest) != countSize || le.Uint64(rest) != count) {
		err = errors.New("its end does not match its content")
	}
	if err != nil {
		return r.damaged(err)
	}
	return nil
}

// Verify reads a backup, and returns nil only if it is whole. It draws its
// progress on terminal, which may be nil.
func Verify(ctx context.Context, stream io.Reader, terminal io.Writer) (Summary, error) {
	r, err := NewReader(stream)
	if err != nil {
		return Summary{}, err
	}
	bar := progress.NewBytes(terminal, "reading", -1)
	defer bar.Close()
	var pages int64
	err = r.Pages(ctx, func(image page.Image) error {
		pages++
		bar.Add(int64(len(image)))
		return nil
	})
	return Summary{Pages: pages, Bytes: r.source.total}, err
}

// Summary describes a whole backup.
type Summary struct {
	Pages int64 // images; a page that changed meanwhile has several
	Bytes int64
}

// Fits returns an error if a volume of geometry g is smaller than the one that was backed up.
func (r *Reader) Fits(g volume.Geometry) error {
	if g.Pages >= r.Geometry.Pages {
		return nil
	}
	have := g.Size()
	g.Pages = r.Geometry.Pages
	return fmt.Errorf("%s is too little for this backup: give the volume at least %d bytes (%s)", size.Format(have), g.Size(), size.Format(g.Size()))
}

// Restore writes the pages to a device of zeros that is to be a volume of
// geometry g, and syncs it. It draws its progress on terminal, which may be nil.
func (r *Reader) Restore(ctx context.Context, dev device.Device, g volume.Geometry, terminal io.Writer) error {
	bar := progress.NewBytes(terminal, "restoring", -1)
	defer bar.Close()
	batch := device.Buffer(restoreBatch)[:0]
	flush := func() (err error) {
		if len(batch) > 0 {
			err = dev.Write(batch, g.PagesOffset()+int64(page.Image(batch).ID())*int64(g.PageSize))
		}
		bar.Add(int64(len(batch)))
		batch = batch[:0]
		return err
	}
	var next page.ID
	err := r.Pages(ctx, func(image page.Image) (err error) {
		if image.ID() != next || len(batch) == restoreBatch {
			err = flush()
		}
		batch, next = append(batch, image...), image.ID()+1
		return err
	})
	if err == nil {
		err = flush()
	}
	if err != nil {
		return err
	}
	return dev.Sync()
}
