package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/local"
)

func TestManifestLastsOnlyWhileTheClusterRuns(t *testing.T) {
	t.Parallel()
	l := clustertest.Up(t, 1)
	manifest := filepath.Join(l.Dir, local.ManifestName)
	wantGone := func(when string) {
		t.Helper()
		if _, err := os.Stat(manifest); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s, %s is not gone (%v)", when, local.ManifestName, err)
		}
	}

	refuses(t, "up --dir "+l.Dir, "already running")
	_, err := os.Stat(manifest)
	clustertest.Must(t, err)
	l.Terminate()
	wantGone("after a stop")

	// A killed run leaves its manifest. The next one is stopped at its very first step, the format.
	clustertest.Must(t, errors.Join(os.WriteFile(manifest, []byte("{}"), 0o600), os.Remove(l.Volume)))
	refuses(t, fmt.Sprintf("up --dir %s --size 1MiB", l.Dir), "at least")
	wantGone("early in the next start")
}
