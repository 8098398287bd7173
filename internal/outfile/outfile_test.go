package outfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// rewrite has Write replace a file that its group may write, with a producer that ends in failure.
func rewrite(t *testing.T, failure error) (path string) {
	path = filepath.Join(t.TempDir(), "file")
	if err := errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, 0o660)); err != nil {
		t.Fatal(err)
	}
	err := Write(path, func(w io.Writer) error {
		_, err := io.WriteString(w, "new")
		return errors.Join(err, failure)
	})
	if !errors.Is(err, failure) {
		t.Fatalf("got %v, want %v", err, failure)
	}
	return path
}

func TestReplacedFileKeepsItsPermissions(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o022))
	path := rewrite(t, nil)
	if content, err := os.ReadFile(path); string(content) != "new" {
		t.Fatalf("the file holds %q (%v)", content, err)
	}
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	if mode := info.Mode().Perm(); mode != 0o660 {
		t.Errorf("the mode is %o, want 660", mode)
	}
}

func TestFailureLeavesOnlyTheOldFile(t *testing.T) {
	path := rewrite(t, errors.New("cut off"))
	if content, err := os.ReadFile(path); string(content) != "old" {
		t.Errorf("the file holds %q (%v)", content, err)
	}
	if files, err := os.ReadDir(filepath.Dir(path)); len(files) != 1 {
		t.Errorf("the directory holds %v (%v)", files, err)
	}
}
