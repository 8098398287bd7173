package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
)

func TestBlobAndCacheCommands(t *testing.T) {
	t.Parallel()
	addr := via(clustertest.Start(t, clustertest.Options{Nodes: 1}).Addrs()...)
	dir := t.TempDir()
	in, out, cache := filepath.Join(dir, "in"), filepath.Join(dir, "out"), filepath.Join(dir, "cache")
	clustertest.Must(t, os.WriteFile(in, []byte("hello"), 0o600))

	succeeds(t, "blob put ../a "+in+addr)
	succeeds(t, "blob create b --size 1MiB"+addr)
	succeeds(t, "blob write b "+in+" --offset 2"+addr)
	succeeds(t, "blob truncate b --size 6"+addr)
	succeeds(t, "blob read b - --offset 1 --length 99"+addr, "\x00hell")
	succeeds(t, "blob list --json"+addr, `{"name":"../a","size":5}`+"\n"+`{"name":"b","size":6}`)
	succeeds(t, "blob stat b"+addr, "6 B")
	refuses(t, "blob create b --size 1"+addr, "already exists")
	refuses(t, "blob put c "+dir+addr, "is a directory")
	refuses(t, "blob gett", "unknown command")

	succeeds(t, "blob get ../a "+out+" --cache "+cache+addr)
	refuses(t, "blob get missing "+out+addr, `"missing"`, "not found")
	if got, _ := os.ReadFile(out); string(got) != "hello" {
		t.Errorf("the file holds %q", got)
	}
	succeeds(t, "blob get b - --cache "+cache+addr, "\x00\x00hell")
	succeeds(t, "cache stats --json "+cache, `"used":11,`, `"blobs":2,"smallest":5,"largest":6`)
	succeeds(t, "cache pin "+cache+" b")
	refuses(t, "cache resize --capacity 5 "+cache, "pinned")
	refuses(t, "cache purge "+cache, "--all")
	succeeds(t, "cache purge --older-than 1h "+cache, "purged 0")
	succeeds(t, "cache purge --larger-than 4 "+cache, "purged 1")
	refuses(t, "cache rename "+cache+" ../up", "area name")
	succeeds(t, "cache rename "+cache+" kept")
	succeeds(t, "cache list --area kept "+cache, "true    b")
	refuses(t, "cache create --area kept --capacity 1 "+cache, "already exists")
	succeeds(t, "cache remove --area kept "+cache)
	if left, _ := os.ReadDir(cache); len(left) > 0 {
		t.Errorf("the cache still holds %v", left)
	}
	succeeds(t, "blob delete b"+addr)
	refuses(t, "blob stat b"+addr, "not found")
}
