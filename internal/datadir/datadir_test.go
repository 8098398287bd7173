package datadir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/uuid"
)

func TestOnlyTheVeryDirectoryKeepsItsIdentity(t *testing.T) {
	volume, path, copied := uuid.New(), t.TempDir(), filepath.Join(t.TempDir(), "copy")
	run := func(path string, seen uint64) State {
		d, err := Open(path, volume)
		if err != nil {
			t.Fatal(err)
		}
		defer d.Close()
		found := d.State()
		found.Run, err = d.NextRun(seen)
		if err = errors.Join(err, d.ResetRaft(7)); err != nil {
			t.Fatal(err)
		}
		return found
	}
	first, second := run(path, 0), run(path, 0)
	if second.Nonce != first.Nonce || second.Run != 2 || second.Generation != 7 {
		t.Errorf("after %+v came %+v", first, second)
	}
	if third := run(path, 40); third.Run != 41 || third.RaftID == second.RaftID {
		t.Errorf("after %+v and run 40 on the volume came %+v", second, third)
	}
	if err := os.CopyFS(copied, os.DirFS(path)); err != nil {
		t.Fatal(err)
	}
	if twin := run(copied, 0); twin.Nonce == first.Nonce || twin.RaftID != "" {
		t.Errorf("the copy passes for the original: %+v", twin)
	}
}
