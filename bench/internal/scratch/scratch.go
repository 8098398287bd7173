// Package scratch gives a bench a place for its volume and its nodes' directories.
package scratch

import (
	"fmt"
	"os"
)

// Dir makes a new directory under $TMPDIR. The caller removes it.
func Dir() (string, error) {
	dir, err := os.MkdirTemp("", "tarn-bench-")
	if err != nil {
		return "", fmt.Errorf("cannot make a temporary directory; set TMPDIR to another: %w", err)
	}
	return dir, nil
}
