package rowcache

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
)

const churnVariable = "ROWCACHE_CHURN"

// TestMain turns the test program into a process that writes to a shared cache until it is killed.
func TestMain(m *testing.M) {
	path := os.Getenv(churnVariable)
	if path == "" {
		os.Exit(m.Run())
	}
	c, err := OpenShared(context.Background(), path, MinShared, "cluster")
	if err != nil {
		panic(err)
	}
	fmt.Println("ready")
	for {
		key := rand.IntN(churnKeys)
		c.Invalidate(outdate(key, rowid.AnyVersion))
		c.Fill(c.Ticket(), rowOf(key, 1+rand.Uint64N(5000)))
	}
}

const churnKeys = 200

func keyOf(key int) []byte { return fmt.Append(nil, "key", key) }

// rowOf has a value that its key and version determine.
func rowOf(key int, version uint64) Row {
	return Row{Table: "t", Key: keyOf(key), Value: bytes.Repeat([]byte{byte(key) ^ byte(version)}, int(version)), Version: version}
}

func outdate(key int, version uint64) []rowid.Change {
	return []rowid.Change{{Row: rowid.Of("t", keyOf(key)), Outdated: version}}
}

func openShared(t *testing.T, path string) *Cache {
	t.Helper()
	c, err := OpenShared(t.Context(), path, MinShared, "cluster")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func onBothShelves(t *testing.T, test func(*testing.T, *Cache)) {
	t.Run("shared", func(t *testing.T) { test(t, openShared(t, filepath.Join(t.TempDir(), "cache"))) })
	t.Run("private", func(t *testing.T) {
		c, err := NewPrivate(MinShared)
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		test(t, c)
	})
}

func wantVersion(t *testing.T, when string, c *Cache, key int, want uint64) {
	t.Helper()
	if row, _ := c.Get("t", keyOf(key)); row.Version != want || want != 0 && !bytes.Equal(row.Value, rowOf(key, want).Value) {
		t.Errorf("%s: version %d, want %d", when, row.Version, want)
	}
}

func TestSlowFetchCannotPutAnOldRowBack(t *testing.T) {
	onBothShelves(t, func(t *testing.T, c *Cache) {
		slow := c.Ticket()
		c.Invalidate(outdate(1, 5))
		c.Fill(slow, rowOf(1, 5), rowOf(2, 5))
		wantVersion(t, "overtaken", c, 1, 0)
		wantVersion(t, "another row", c, 2, 5)
		c.Fill(slow, rowOf(1, 7))
		c.Fill(c.Ticket(), rowOf(1, 6))
		c.Invalidate(outdate(1, 6))
		wantVersion(t, "newer than the change", c, 1, 7)
		c.Invalidate(outdate(1, 7))
		wantVersion(t, "invalidated", c, 1, 0)

		for name, overtake := range map[string]func(){
			"too many changes": func() { c.Invalidate(append(outdate(3, 5), slices.Repeat(outdate(4, 5), recentChanges)...)) },
			"a survey":         func() { c.Survey() },
			"clearing":         func() { c.Invalidate([]rowid.Change{{Row: rowid.All}}) },
		} {
			slow = c.Ticket()
			overtake()
			c.Fill(slow, rowOf(3, 5))
			wantVersion(t, name, c, 3, 0)
		}
		wantVersion(t, "after clearing", c, 2, 0)
	})
}

func TestRecallEndsAHold(t *testing.T) {
	c, err := NewPrivate(MinShared)
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	held, slow := rowOf(1, 5), c.Ticket()
	held.Hold = 9
	c.Recall([]rowid.ID{rowid.Of("t", keyOf(1))})
	for ticket, want := range map[Ticket]uint64{slow: 0, c.Ticket(): 9} {
		c.Fill(ticket, held)
		if row, ok := c.Get("t", keyOf(1)); !ok || row.Hold != want {
			t.Errorf("ticket %d: found %v, under hold %d; want %d", ticket, ok, row.Hold, want)
		}
	}
	c.Recall([]rowid.ID{rowid.Of("t", keyOf(1))})
	wantVersion(t, "recalled", c, 1, 0)
}

func TestFreshness(t *testing.T) {
	onBothShelves(t, func(t *testing.T, c *Cache) {
		c.Fill(c.Ticket(), rowOf(1, 1))
		fresh := func(maxAge time.Duration) bool { _, ok := c.GetFresh("t", keyOf(1), maxAge); return ok }
		if fresh(1 << 62) {
			t.Error("served before any report")
		}
		c.Advance(nil, rowid.Cursor{0, 4}, clock.Now()-time.Second)
		c.Advance(nil, rowid.Cursor{2, 3}, clock.Now()-2*time.Second)
		if cursor, _, _ := c.Position(); !slices.Equal(cursor, rowid.Cursor{2, 4}) || fresh(time.Second) || !fresh(time.Hour) {
			t.Errorf("at %v: within a second %v, within an hour %v", cursor, fresh(time.Second), fresh(time.Hour))
		}
		if c.Close(); fresh(time.Hour) {
			t.Error("served after Close")
		}
	})
}

func TestRowsInUseOutlastOthers(t *testing.T) {
	onBothShelves(t, func(t *testing.T, c *Cache) {
		const size, rows = 1000, 5 * MinShared / 1000
		c.Fill(c.Ticket(), rowOf(0, size))
		for key := 1; key < rows; key++ {
			c.Fill(c.Ticket(), rowOf(key, size))
			for range 4 {
				c.Get("t", keyOf(0))
			}
		}
		if path.Base(t.Name()) != "private" { // ristretto samples accesses, and drops them when it is busy
			wantVersion(t, "the row in use", c, 0, size)
		}
		if ids, _ := c.Survey(); len(ids)*size > MinShared || len(ids)*size < MinShared/2 {
			t.Errorf("it holds %d rows of %d bytes in %d", len(ids), size, MinShared)
		}
	})
}

func TestKilledProcessesLeaveNoTornRowAndNoLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cache")
	c := openShared(t, path)
	hits := 0
	readAll := func() {
		for key := range churnKeys {
			if row, ok := c.Get("t", keyOf(key)); ok {
				if hits++; !bytes.Equal(row.Value, rowOf(key, row.Version).Value) {
					t.Fatalf("row %d is torn", key)
				}
			}
		}
	}
	for round := range 20 {
		writer := exec.CommandContext(t.Context(), os.Args[0])
		writer.Env = append(os.Environ(), churnVariable+"="+path)
		out, _ := writer.StdoutPipe()
		if err := writer.Start(); err != nil || !bufio.NewScanner(out).Scan() {
			t.Fatalf("the writer did not start: %v", err)
		}
		for until := time.Now().Add(rand.N(20 * time.Millisecond)); time.Now().Before(until); {
			readAll()
		}
		_ = writer.Process.Kill()
		_ = writer.Wait()
		readAll()
		c.Fill(c.Ticket(), rowOf(1000+round, 9))
		wantVersion(t, "writing after the kill", c, 1000+round, 9)
	}
	if hits == 0 {
		t.Error("no row of another process was ever found")
	}
}

func TestStoppedProcessCostsHitsOnly(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cache")
	c, stopped := openShared(t, path), openShared(t, path)
	c.Advance(nil, nil, clock.Now())
	c.Fill(c.Ticket(), rowOf(1, 1))
	stopped.shelf.lock(0)
	c.InvalidateOwn(outdate(1, 1))
	if _, ok := c.GetFresh("t", keyOf(1), time.Hour); ok {
		t.Error("served a row that this process has overwritten")
	}
	stopped.shelf.unlock()
	c.Advance(outdate(1, 1), nil, clock.Now())
	c.Fill(c.Ticket(), rowOf(1, 2))
	if row, _ := c.GetFresh("t", keyOf(1), time.Hour); row.Version != 2 {
		t.Errorf("afterwards: version %d", row.Version)
	}
}

func TestSharedFileIsChecked(t *testing.T) {
	dir := t.TempDir()
	path := func(name string) string { return filepath.Join(dir, name) }
	inUse := openShared(t, path("in use"))
	inUse.Fill(inUse.Ticket(), rowOf(1, 1))
	if err := errors.Join(os.WriteFile(path("letter"), []byte("Dear"), 0o600), os.WriteFile(path("public"), nil, 0o600),
		os.Chmod(path("public"), 0o644), os.WriteFile(path("half made"), []byte(magic), 0o600)); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]error{"letter": errs.ErrInvalid, "public": errs.ErrDenied, "in use": errs.ErrInvalid, "no/dir": os.ErrNotExist} {
		if _, err := OpenShared(t.Context(), path(name), MinShared, "another cluster"); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
	if text, _ := os.ReadFile(path("letter")); string(text) != "Dear" {
		t.Errorf("the letter now reads %q", text)
	}
	openShared(t, path("half made"))

	inUse.Close()
	c, err := OpenShared(t.Context(), path("in use"), MinShared, "another cluster")
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	wantVersion(t, "the first cluster's row", c, 1, 0)
}
