// Package outfile writes a command's output so that a failure leaves no half of a file.
package outfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Write replaces the file at path with what produce writes, once that has
// succeeded. The file keeps its permissions. A device or a pipe is written in
// place. Either way, produce is given an *os.File.
func Write(path string, produce func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	exists := err == nil
	if exists && !old.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(produce(f), f.Close())
	}
	mode := fs.FileMode(0o666)
	if exists {
		mode = old.Mode().Perm()
	}
	temp := filepath.Join(filepath.Dir(path), ".tarn-"+rand.Text())
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err)) // without the temporary name
	}
	defer os.Remove(temp)
	if exists {
		_ = f.Chmod(mode) // undoes the umask, where the file system has modes at all
	}
	if err := errors.Join(produce(f), f.Close()); err != nil {
		return err
	}
	return os.Rename(temp, path)
}
