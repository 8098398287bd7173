package security

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	secret fs.FileMode = 0o600
	public fs.FileMode = 0o644
)

type file struct {
	name, text string
	mode       fs.FileMode
}

// writeFiles replaces each file in one step, since a node may be reading it.
func writeFiles(dir string, files ...file) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, f := range files {
		temp, err := os.CreateTemp(dir, ".new-*")
		if err != nil {
			return err
		}
		_, err = temp.WriteString(f.text)
		if err = errors.Join(err, temp.Chmod(f.mode), temp.Sync(), temp.Close()); err == nil {
			err = os.Rename(temp.Name(), filepath.Join(dir, f.name))
		}
		if err != nil {
			os.Remove(temp.Name())
			return err
		}
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// readText reads a small text file as an editor on any system may have saved it.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	decoder := unicode.BOMOverride(unicode.UTF8.NewDecoder())
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxFileSize), decoder))
	return string(bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))), err
}
