package area

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tarn-db/tarn/internal/errs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *Area {
	parent, err := os.OpenRoot(dir)
	must(t, err)
	defer parent.Close()
	a, err := Open(parent, "a")
	must(t, err)
	t.Cleanup(func() { a.Close() })
	return a
}

func create(t *testing.T, capacity int64) (a *Area, dir string) {
	dir = t.TempDir()
	parent, err := os.OpenRoot(dir)
	must(t, err)
	defer parent.Close()
	must(t, Create(parent, "a", capacity))
	return open(t, dir), dir
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// serving is a cluster in which the blob holds data.
func serving(data []byte) Source {
	v := Version{1, uint64(crc32.ChecksumIEEE(data)), int64(len(data))}
	return func(held Version, begin Begin) error {
		w, err := begin(v)
		for piece := range slices.Chunk(data, 100_003) {
			if err == nil && held != v {
				_, err = w.Write(piece)
			}
		}
		return err
	}
}

func into(w io.Writer) Begin {
	return func(Version) (io.Writer, error) { return w, nil }
}

func get(t *testing.T, a *Area, name string, data []byte) (hit bool) {
	t.Helper()
	var got bytes.Buffer
	hit, err := a.Get(name, serving(data), into(&got))
	if err != nil || !bytes.Equal(got.Bytes(), data) {
		t.Errorf("get %q: %d bytes of %d, or the wrong ones; error %v", name, got.Len(), len(data), err)
	}
	return hit
}

func wantCached(t *testing.T, a *Area, want string) {
	t.Helper()
	_, copies, err := a.Contents()
	must(t, err)
	var names []string
	for _, c := range copies {
		names = append(names, c.Name)
	}
	if got := strings.Join(names, " "); got != want {
		t.Fatalf("cached: %q, want %q", got, want)
	}
}

func TestHitsSurviveReopeningUntilTheBlobChanges(t *testing.T) {
	for _, size := range []int{0, 1, chunkSize - 1, chunkSize, chunkSize + 1, 3 * chunkSize} {
		a, dir := create(t, int64(size))
		const name = "../../escape"
		if data := noise(1, size); get(t, a, name, data) || !get(t, open(t, dir), name, data) {
			t.Errorf("%d bytes: want a miss, then a hit", size)
		}
		if _, copies, _ := a.Contents(); len(copies) != 1 || copies[0].Size != int64(size) {
			t.Errorf("%d bytes are listed as %v", size, copies)
		}
		if size > 0 && get(t, a, name, noise(2, size)) {
			t.Errorf("%d bytes: a changed blob was a hit", size)
		}
	}
}

func TestEvictionIsLRUMin(t *testing.T) {
	a, _ := create(t, 100)
	for _, blob := range []struct {
		name string
		size int
	}{{"tiny", 5}, {"small", 15}, {"big1", 40}, {"big2", 40}, {"big1", 40}} {
		get(t, a, blob.name, noise(0, blob.size))
	}
	get(t, a, "new", noise(0, 30))
	wantCached(t, a, "big1 new small tiny") // the older of those as large
	get(t, a, "huge", noise(0, 78))
	wantCached(t, a, "huge small tiny") // one of half its size, then one of a quarter
}

func TestWhatCannotFitIsStreamedAndEvictsNothing(t *testing.T) {
	a, _ := create(t, 100)
	get(t, a, "pinned", noise(0, 60))
	get(t, a, "other", noise(0, 30))
	must(t, a.SetPinned("pinned", true))
	get(t, a, "pinned", noise(1, 60))
	get(t, a, "larger than the area", noise(0, 101))
	get(t, a, "larger than the rest", noise(0, 41))
	wantCached(t, a, "other pinned")

	if err := a.Resize(59); !errors.Is(err, errs.ErrInvalid) {
		t.Fatalf("shrinking below the pinned blob: %v", err)
	}
	must(t, a.Resize(60))
	wantCached(t, a, "pinned")
	must(t, a.SetPinned("pinned", false))
	get(t, a, "other", noise(0, 30))
	wantCached(t, a, "other")
}

func TestDamageIsMendedAndNeverServed(t *testing.T) {
	data := noise(1, 3*chunkSize+17)
	flip := func(at int) func([]byte) []byte {
		return func(b []byte) []byte { b[at] ^= 1; return b }
	}
	for name, damage := range map[string]func([]byte) []byte{
		"label":       flip(int(fileSize(int64(len(data)))) - labelSize + 10),
		"first chunk": flip(0),
		"later chunk": flip(2*chunkSize + 5),
		"checksum":    flip(len(data) + 5),
		"cut short":   func(b []byte) []byte { return b[:len(b)/2] },
		"emptied":     func([]byte) []byte { return nil },
	} {
		a, dir := create(t, 1<<30)
		get(t, a, "x", data)
		path := filepath.Join(dir, "a", keyOf("x")+copySuffix)
		file, err := os.ReadFile(path)
		must(t, err)
		must(t, os.WriteFile(path, damage(file), 0o600))
		if get(t, a, "x", data) || !get(t, a, "x", data) {
			t.Errorf("%s: want a miss, then a hit", name)
		}
	}
}

func TestAFailedFetchCachesNothing(t *testing.T) {
	a, dir := create(t, 100)
	_, err := a.Get("x", func(_ Version, begin Begin) error {
		w, _ := begin(Version{1, 1, 10})
		_, _ = w.Write([]byte("half"))
		return errs.ErrUnavailable
	}, into(io.Discard))
	if files, _ := os.ReadDir(filepath.Join(dir, "a")); !errors.Is(err, errs.ErrUnavailable) || len(files) != 1 {
		t.Fatalf("error %v, files %v", err, files)
	}
}

func TestAnotherProcessHoldsItsRoomUntilItDies(t *testing.T) {
	if dir := os.Getenv("AREA_TEST_DIR"); dir != "" {
		_, _ = open(t, dir).Get("stuck", func(_ Version, begin Begin) error {
			_, _ = begin(Version{1, 1, 80})
			fmt.Print("!")
			_, err := io.ReadAll(os.Stdin)
			return err
		}, into(io.Discard))
		return
	}
	a, dir := create(t, 100)
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), "AREA_TEST_DIR="+dir)
	_, err := child.StdinPipe()
	must(t, err)
	out, err := child.StdoutPipe()
	must(t, err)
	must(t, child.Start())
	_, err = out.Read(make([]byte, 1))
	must(t, err)

	get(t, a, "x", noise(0, 50))
	wantCached(t, a, "")
	must(t, child.Process.Kill())
	_ = child.Wait()
	get(t, a, "x", noise(0, 50))
	wantCached(t, a, "x")
}

func TestConcurrentUsersStayWithinTheCapacity(t *testing.T) {
	const capacity = 5000
	_, dir := create(t, capacity)
	var users sync.WaitGroup
	for range 4 {
		a := open(t, dir)
		users.Go(func() {
			for range 100 {
				n := rand.IntN(8)
				get(t, a, fmt.Sprint(n), noise(byte(rand.IntN(2)), 300*n))
				_, copies, err := a.Contents()
				var used int64
				for _, c := range copies {
					used += c.Size
				}
				if err != nil || used > capacity {
					t.Errorf("%d bytes are cached; error %v", used, err)
				}
			}
		})
	}
	users.Wait()
}

func TestAForeignDirectoryIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	theirs := filepath.Join(dir, "a", "download.part")
	must(t, os.Mkdir(filepath.Dir(theirs), 0o700))
	must(t, os.WriteFile(theirs, nil, 0o600))
	if err := open(t, dir).Empty(); !errors.Is(err, errs.ErrNotFound) {
		t.Errorf("Empty: %v", err)
	}
	if _, err := open(t, dir).Get("x", serving(nil), into(io.Discard)); !errors.Is(err, errs.ErrNotFound) {
		t.Errorf("Get: %v", err)
	}
	_, err := os.Stat(theirs)
	must(t, err)
}
