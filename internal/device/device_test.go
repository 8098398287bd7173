package device

import (
	"bytes"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const testSize = 4 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func blankFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "volume")
	f, err := Claim(path)
	must(t, err)
	must(t, f.Erase(t.Context(), testSize, nil))
	must(t, f.Close())
	return path
}

func opened(t *testing.T, path string) *File {
	f, err := Open(path)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func TestReadsSeeWrites(t *testing.T) {
	for name, dev := range map[string]Device{"file": opened(t, blankFile(t)), "memory": NewMemory(testSize)} {
		want, got := Buffer(3*Sector), Buffer(3*Sector)
		for _, text := range []string{strings.Repeat("long", Sector/2), "short", ""} {
			clear(want)
			copy(want[100:], text)
			must(t, dev.Write(want, Sector))
			must(t, dev.Read(got, Sector))
			if !bytes.Equal(got, want) {
				t.Errorf("%s: %d bytes of text read back differently", name, len(text))
			}
		}
		if dev.Read(got, testSize-Sector) == nil {
			t.Errorf("%s: a read past the end succeeded", name)
		}
	}
}

func TestFillKeepsDataAndLeavesNoHole(t *testing.T) {
	f := opened(t, blankFile(t))
	data := Buffer(Sector)
	copy(data, "kept")
	must(t, f.Write(data, 5*Sector))
	must(t, f.Fill(0, testSize/2))
	clear(data)
	must(t, f.Read(data, 5*Sector))
	hole, err := f.file.Seek(0, unix.SEEK_HOLE)
	must(t, err)
	if !bytes.HasPrefix(data, []byte("kept")) || hole < testSize/2 {
		t.Errorf("data %q, first hole at %d", data[:4], hole)
	}
}

func TestPresence(t *testing.T) {
	path, key := blankFile(t), [16]byte{7: 9}
	holder, watcher := opened(t, path), opened(t, path)
	must(t, holder.Hold(key))
	if watcher.Absent(key) || !watcher.Absent([16]byte{7: 8}) {
		t.Error("the holder is not seen under its key alone")
	}
	if _, err := Claim(path); !errors.Is(err, ErrInUse) {
		t.Errorf("Claim of an open file: %v", err)
	}
	must(t, holder.Close())
	if !watcher.Absent(key) {
		t.Error("the key outlives its holder")
	}
}

func TestContents(t *testing.T) {
	for _, c := range []struct {
		offset     int64
		mark, want string
	}{
		{0, "", ""},
		{1080, "\x53\xef", "an ext2, ext3 or ext4 file system"},
		{512, "EFI PART", "a GPT partition table"},
		{testSize - 9, "x", "data"},
	} {
		dev, sector := NewMemory(testSize), Buffer(Sector)
		copy(sector[c.offset%Sector:], c.mark)
		must(t, dev.Write(sector, c.offset/Sector*Sector))
		if got, err := Contents(dev); err != nil || got != c.want {
			t.Errorf("Contents = %q, %v; want %q", got, err, c.want)
		}
	}
	unreadable := NewFaulty(NewMemory(testSize))
	unreadable.Inject(func(Op) error { return unix.EIO })
	if _, err := Contents(unreadable); !errors.Is(err, unix.EIO) {
		t.Errorf("an unreadable device passed for blank: %v", err)
	}
}
