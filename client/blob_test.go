package client_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"testing"
	"testing/iotest"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
)

func dialBlobs(t *testing.T, nodes int) (*clustertest.Cluster, *client.Client) {
	t.Parallel()
	cluster := clustertest.Start(t, clustertest.Options{Nodes: nodes})
	db, err := client.Dial(clustertest.Context(t), client.Options{Addrs: cluster.Addrs()})
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return cluster, db
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

func TestBlobsKeepTheContractsOfIO(t *testing.T) {
	_, db := dialBlobs(t, 1)
	ctx, want := clustertest.Context(t), randomBytes(2<<20+100)
	_, err := db.CreateBlob(ctx, "x", 0)
	must(t, err)
	b, err := db.OpenBlob(ctx, "x")
	must(t, err)
	for _, part := range [][]byte{want[:7], want[7:]} {
		_, err = b.Write(part)
		must(t, err)
	}
	got := make([]byte, len(want))
	if n, err := b.ReadAt(got, 1); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want[1:]) {
		t.Fatalf("read %d bytes, or the wrong ones; error %v", n, err)
	}
	must(t, b.Truncate(50))
	_, err = b.Seek(0, io.SeekStart)
	must(t, errors.Join(err, iotest.TestReader(b, want[:50])))

	broken := io.MultiReader(bytes.NewReader(want), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := db.PutBlob(ctx, "x", broken); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a source that was cut short: %v", err)
	}
	if size, err := b.Size(); size != 50 {
		t.Errorf("after a failed put: size %d, error %v", size, err)
	}
	_, err = db.PutBlob(ctx, "x", bytes.NewReader(nil))
	must(t, err)
	if _, err := b.WriteAt(want[:1], 0); !errors.Is(err, client.ErrChanged) {
		t.Errorf("writing to a replaced blob: %v", err)
	}
	for _, name := range []string{"", "\xff", "a\x00"} {
		if _, err := db.PutBlob(ctx, name, bytes.NewReader(want)); !errors.Is(err, client.ErrInvalid) {
			t.Errorf("name %q: %v", name, err)
		}
	}
}

// tripwire calls trip once, when after bytes have passed.
type tripwire struct {
	after int
	trip  func()
}

func (w *tripwire) Write(p []byte) (int, error) {
	if w.after > 0 && w.after <= len(p) {
		w.trip()
	}
	w.after -= len(p)
	return len(p), nil
}

func TestBlobTransfersOutliveTheirNode(t *testing.T) {
	cluster, db := dialBlobs(t, 3)
	ctx, want := clustertest.Context(t), randomBytes(10<<20)
	source := bytes.NewReader(want)
	_, err := db.PutBlob(ctx, "x", struct {
		io.Reader
		io.Seeker
	}{io.TeeReader(source, &tripwire{3 << 20, func() { cluster.Kill(0) }}), source})
	must(t, err)
	cluster.Restart(0)
	cluster.AwaitHealthy()

	again, err := client.Dial(ctx, client.Options{Addrs: cluster.Addrs()})
	must(t, err)
	defer again.Close()
	var got bytes.Buffer
	if _, err := again.GetBlob(ctx, "x", io.MultiWriter(&got, &tripwire{1, func() { cluster.Kill(0) }})); err != nil || !bytes.Equal(got.Bytes(), want) {
		t.Fatalf("got %d bytes, or the wrong ones; error %v", got.Len(), err)
	}
}

func TestBlobCacheManagesItsAreas(t *testing.T) {
	_, db := dialBlobs(t, 1)
	ctx := clustertest.Context(t)
	cache, err := client.OpenBlobCache(t.TempDir())
	must(t, err)
	defer cache.Close()
	must(t, errors.Join(cache.CreateArea("a", 100), cache.CreateArea("b", 100)))
	for _, name := range []string{"pinned", "loose"} {
		_, err := db.PutBlob(ctx, name, bytes.NewReader(randomBytes(40)))
		must(t, err)
		_, _, err = db.GetBlobCached(ctx, cache, "a", name, io.Discard)
		must(t, err)
	}
	must(t, cache.Pin("a", "pinned"))
	for what, outcome := range map[string]struct{ got, want error }{
		"creating an area twice":   {cache.CreateArea("a", 1), client.ErrExists},
		"a path for a name":        {cache.CreateArea("../a", 1), client.ErrInvalid},
		"renaming onto another":    {cache.RenameArea("a", "b"), client.ErrExists},
		"removing a missing area":  {cache.RemoveArea("c"), client.ErrNotFound},
		"pinning an uncached blob": {cache.Pin("b", "pinned"), client.ErrNotFound},
	} {
		if !errors.Is(outcome.got, outcome.want) {
			t.Errorf("%s: %v, want %v", what, outcome.got, outcome.want)
		}
	}
	must(t, errors.Join(cache.RemoveArea("b"), cache.RenameArea("a", "c"), cache.ResizeArea("c", 50)))
	areas, err := cache.Areas()
	if err != nil || len(areas) != 1 || areas[0].Name != "c" || areas[0].Used != 40 || !areas[0].Blobs[0].Pinned {
		t.Errorf("areas: %+v, %v", areas, err)
	}
}

func TestBlobCacheIsNeverStale(t *testing.T) {
	_, db := dialBlobs(t, 1)
	ctx, want := clustertest.Context(t), randomBytes(300_000)
	cache, err := client.OpenBlobCache(t.TempDir())
	must(t, errors.Join(err, cache.CreateArea("a", 1<<20)))
	defer cache.Close()
	missThenHit := func(after string, err error) {
		t.Helper()
		must(t, err)
		for _, wantHit := range []bool{false, true} {
			var got bytes.Buffer
			if _, hit, err := db.GetBlobCached(ctx, cache, "a", "x", &got); err != nil || hit != wantHit || !bytes.Equal(got.Bytes(), want) {
				t.Fatalf("after %s: hit %v, want %v; %d bytes; error %v", after, hit, wantHit, got.Len(), err)
			}
		}
	}
	_, err = db.PutBlob(ctx, "x", bytes.NewReader(want))
	missThenHit("a put", err)
	b, err := db.OpenBlob(ctx, "x")
	must(t, err)
	want[9]++
	_, err = b.WriteAt(want[9:10], 9)
	missThenHit("a write", err)
	want = nil
	missThenHit("a truncation", b.Truncate(0))

	must(t, db.DeleteBlob(ctx, "x"))
	_, _, err = db.GetBlobCached(ctx, cache, "a", "x", io.Discard)
	if area, _ := cache.Area("a"); !errors.Is(err, client.ErrNotFound) || len(area.Blobs) > 0 {
		t.Errorf("after a delete: error %v, cached %v", err, area.Blobs)
	}
}
