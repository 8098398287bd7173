package host

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/server"
	"github.com/tarn-db/tarn/internal/tarnpb"
	"github.com/tarn-db/tarn/internal/volume"
)

func (h *Host) serveBackups(s *server.Server) {
	s.Register(&tarnpb.Backups_ServiceDesc, &backup.Service{Admit: s.Admit, Run: h.Run, Volume: h.disk.Volume}, security.Admin)
}

// Restore makes a new volume at path from a backup. What o leaves open is as in
// the volume that was backed up. If it fails, there is no volume at path, or
// the one that was there before.
func Restore(ctx context.Context, file *os.File, path string, o FormatOptions) (id volume.UUID, g volume.Geometry, err error) {
	if err := verifyFirst(ctx, file, path, o); err != nil {
		return id, g, fmt.Errorf("%s: %w", file.Name(), err)
	}
	from, err := backup.NewReader(file)
	if err != nil {
		return id, g, fmt.Errorf("%s: %w", file.Name(), err)
	}
	was := from.Geometry
	o.PageSize, o.Batch = was.PageSize, was.Batch
	o.Slots, o.LogSize = cmp.Or(o.Slots, was.Slots), cmp.Or(o.LogSize, was.LogSize)
	if target, err := os.Stat(path); err != nil || target.Mode().Type() != fs.ModeDevice {
		o.Size = cmp.Or(o.Size, volume.SizeFor(int(was.Pages), o.FormatOptions))
	}
	return format(ctx, path, o, from)
}

// verifyFirst reads a backup through if restoring it would destroy something
// and it can be read twice.
func verifyFirst(ctx context.Context, file *os.File, path string, o FormatOptions) error {
	source, err := file.Stat()
	if err != nil {
		return err
	}
	target, err := os.Stat(path)
	exists := err == nil
	if exists && os.SameFile(source, target) {
		return fmt.Errorf("it cannot be both the backup and the new volume: name another volume than %s", path)
	}
	if !exists || !o.Force || !source.Mode().IsRegular() {
		return nil
	}
	_, err = backup.Verify(ctx, io.NewSectionReader(file, 0, source.Size()), o.Progress)
	return err
}
