package check_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/tarn-db/tarn/internal/backup"
	"github.com/tarn-db/tarn/internal/blob"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
)

var remake = flag.Bool("remake", false, "write the files in testdata anew; not for a format that has been released")

// The volume is of a node that was killed, so part of its content is only in the log.
const (
	fixtureVolume = "testdata/format1.volume.zst"
	fixtureBackup = "testdata/format1.backup"
	fixtureRows   = 600
)

var (
	must        = clustertest.Must
	fixtureBlob = strings.Repeat("blob ", 3000)
)

func fixtureRow(i int) (key, value []byte) {
	key = fmt.Appendf(nil, "row %04d", i)
	if i%100 == 0 {
		return key, bytes.Repeat(key, 1000)
	}
	return key, key[4:]
}

func makeFixtures(t *testing.T) {
	c := storetest.Start(t, storetest.Options{Pages: 200})
	put := func(first, end int) {
		c.Update(0, func(tx *table.Tx) error {
			rows, err := tx.EnsureTable("rows")
			for i := first; i < end && err == nil; i++ {
				err = rows.Put(fixtureRow(i))
			}
			return err
		})
	}
	put(0, fixtureRows/2)
	must(t, c.Records(0).Create(t.Context(), c.Run(0), "file", record.Shape{Size: 4, Count: 3000}))
	must(t, c.Nodes[0].Close())
	c.Restart(0)
	put(fixtureRows/2, fixtureRows)
	c.Update(0, func(tx *table.Tx) error {
		f, err := c.Records(0).Open(tx, "file")
		if err != nil {
			return err
		}
		return f.Write(2999, []byte("last"))
	})
	_, err := c.Nodes[0].Blobs().Put(t.Context(), "blob", strings.NewReader(fixtureBlob))
	must(t, err)
	var saved bytes.Buffer
	must(t, backup.Write(t.Context(), &saved, c.Run(0), c.Geometry))
	c.Kill(0)
	raw, err := os.ReadFile(c.Volume)
	must(t, err)
	must(t, errors.Join(os.WriteFile(fixtureBackup, saved.Bytes(), 0o644), os.WriteFile(fixtureVolume, zstd.EncodeTo(nil, raw), 0o644)))
}

func expandFixture(t *testing.T) string {
	packed, err := os.ReadFile(fixtureVolume)
	must(t, err)
	raw, err := zstd.DecodeTo(nil, packed)
	must(t, err)
	path := filepath.Join(t.TempDir(), "volume")
	must(t, os.WriteFile(path, raw, 0o600))
	return path
}

func restoreFixture(t *testing.T) (path string, g volume.Geometry) {
	file, err := os.Open(fixtureBackup)
	must(t, err)
	defer file.Close()
	path = filepath.Join(t.TempDir(), "volume")
	_, g, err = host.Restore(t.Context(), file, path, host.FormatOptions{})
	must(t, err)
	return path, g
}

func open(t *testing.T, path string) *host.Host {
	hosts, err := host.StartAll(clustertest.Context(t), []host.Config{{Volume: path, Dir: t.TempDir(), PoolSize: 1 << 20}})
	must(t, err)
	t.Cleanup(hosts[0].Kill)
	return hosts[0]
}

// readRows returns the first error from getting each row.
func readRows(t *testing.T, h *host.Host) error {
	return h.Run(t.Context(), false, func(tx *table.Tx) error {
		rows, err := tx.Table("rows")
		for i := 0; i < fixtureRows && err == nil; i++ {
			key, want := fixtureRow(i)
			var got []byte
			if got, _, err = rows.Get(key); err == nil && !bytes.Equal(got, want) {
				t.Errorf("%s is %.20q", key, got)
			}
		}
		return err
	})
}

func TestFormat1StaysReadable(t *testing.T) {
	if *remake {
		makeFixtures(t)
	}
	restored, _ := restoreFixture(t)
	for name, path := range map[string]string{"volume": expandFixture(t), "backup": restored} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, err := host.Check(t.Context(), path, nil)
			if must(t, errors.Join(err, r.Err())); r.Tables != 1 || r.Rows != fixtureRows || r.RecordFiles != 1 || r.Blobs != 1 {
				t.Errorf("the check finds %+v", r)
			}
			h := open(t, path)
			must(t, readRows(t, h))
			last := make([]byte, 4)
			must(t, h.Run(t.Context(), false, func(tx *table.Tx) error {
				f, err := h.Records().Open(tx, "file")
				if err != nil {
					return err
				}
				return f.Read(2999, last)
			}))
			var content strings.Builder
			must(t, h.Blobs().Get(t.Context(), "blob", blob.Held{}, func(blob.Info) (io.Writer, error) { return &content, nil }))
			if string(last) != "last" || content.String() != fixtureBlob {
				t.Errorf("the record is %q, and the blob has %d bytes", last, content.Len())
			}
		})
	}
}
