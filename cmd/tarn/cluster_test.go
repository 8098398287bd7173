package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
)

func httpGet(t *testing.T, addr, path string) (code int, body string) {
	t.Helper()
	response, err := http.Get("http://" + addr + path)
	clustertest.Must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	clustertest.Must(t, err)
	return response.StatusCode, string(text)
}

func TestDamagedPageIsNamedAndNeverServed(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Nodes: 1, Format: host.FormatOptions{Size: 16 << 20, FormatOptions: volume.FormatOptions{Slots: 2, LogSize: 1 << 20}}})
	at := via(c.Addrs()[0])
	succeeds(t, "put t key precious"+at)
	clustertest.Must(t, c.Nodes[0].Close())
	content, err := os.ReadFile(c.Volume)
	clustertest.Must(t, err)
	content[bytes.LastIndex(content, []byte("precious"))] ^= 1
	clustertest.Must(t, os.WriteFile(c.Volume, content, 0o600))

	refuses(t, "check "+c.Volume, "page ", "bad checksum")
	c.Restart(0)
	refuses(t, "get t key"+at, "page ", "bad checksum")
}

func TestOperatingALocalCluster(t *testing.T) {
	t.Parallel()
	l := clustertest.Up(t, 3)
	at := via(l.Addrs()...)
	status := l.AwaitHealthy(t, 3)
	succeeds(t, "status"+at, "leader   "+status.Leader, "n1", "n2", "n3", "voter")
	refuses(t, "up --dir "+l.Dir, "already running")
	refuses(t, "check "+l.Volume, "in use")
	succeeds(t, "put t k v"+via(l.Nodes[0].Addr))
	succeeds(t, "get t k"+via(l.Nodes[1].Addr), "v")
	succeeds(t, "top --interval 100ms"+at, "COMMITS/S", "n3")

	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/status.json": 200, "/debug/pprof/": 404} {
		if code, body := httpGet(t, l.Nodes[0].HTTP, path); code != want {
			t.Errorf("%s: %d %s", path, code, body)
		}
	}
	if _, body := httpGet(t, l.Nodes[0].HTTP, "/metrics"); !regexp.MustCompile(`tarn_commits_total\{coherency="ro-aries",policy="1-dpl"\} [1-9]`).MatchString(body) {
		t.Errorf("no commit among the metrics:\n%s", body)
	}

	refuses(t, "grow --size 1MiB"+at, "cannot shrink")
	var grown admin.Volume
	clustertest.Must(t, json.Unmarshal([]byte(succeeds(t, "grow --json --size 1GiB"+at)), &grown))
	if want := status.Volume.Pages + 512<<20/4096; grown.Pages < want {
		t.Errorf("grew to %d pages, want %d", grown.Pages, want)
	}
	succeeds(t, "status --json"+via(l.Nodes[2].Addr), fmt.Sprintf(`"pages":%d`, grown.Pages))

	// A paused node keeps its slot until an operator says that it is dead.
	refuses(t, "remove n3 --confirm-dead"+at, "still a member")
	clustertest.Must(t, syscall.Kill(l.Nodes[2].PID, syscall.SIGSTOP))
	at = via(l.Nodes[0].Addr, l.Nodes[1].Addr)
	await.True(t, "n3 is quarantined", func() bool { return strings.Contains(succeeds(t, "status"+at), "tarn remove n3 --confirm-dead") })
	refuses(t, "drain n2"+at, "quorum", "--force")
	refuses(t, "remove n3"+at, "--confirm-dead")
	refuses(t, "remove n9 --confirm-dead"+at, `no node named "n9"`)
	clustertest.Must(t, syscall.Kill(l.Nodes[2].PID, syscall.SIGKILL))
	await.Success(t, "n3 is removed", func() error {
		_, err := clustertest.Tarn(t, strings.Fields("remove n3 --confirm-dead"+at)...)
		return err
	})
	l.AwaitHealthy(t, 2)

	succeeds(t, "drain n1"+via(l.Nodes[0].Addr), "n1 has left")
	refuses(t, "drain n2"+at, "no other node serves")
	succeeds(t, "get t k"+at, "v")
	if code := l.Terminate(); code != 0 {
		t.Errorf("tarn up exited with %d", code)
	}
	succeeds(t, "check "+l.Volume, "1 tables with 1 rows", "sound")
}

func TestLocksShowsHolderAndWaiter(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Nodes: 2})
	succeeds(t, "put stock k v"+via(c.Addrs()[0]))
	held, release := make(chan struct{}, 100), make(chan struct{})
	var writers sync.WaitGroup
	defer writers.Wait()
	defer close(release)
	for i, h := range c.Nodes {
		writers.Go(func() {
			_ = h.Run(t.Context(), true, func(tx *table.Tx) error { // only its lock matters
				stock, err := tx.Table("stock")
				if err == nil {
					_, _, err = stock.GetForUpdate([]byte("k"))
				}
				held <- struct{}{}
				<-release
				return err
			})
		})
		if i == 0 {
			<-held
		}
	}
	want := regexp.MustCompile(`(?s)stock +\w+ +write +holds +n1.*stock +\w+ +write +waits +n2`)
	await.Success(t, "both are shown", func() error {
		if out := succeeds(t, "locks"+via(c.Addrs()[1])); !want.MatchString(out) {
			return errors.New(out)
		}
		return nil
	})
}

func TestRollingRestartGivesClientsNoError(t *testing.T) {
	t.Parallel()
	l := clustertest.Up(t, 3)
	l.AwaitHealthy(t, 3)
	ctx := clustertest.Context(t)
	db, err := client.Dial(ctx, client.Options{Addrs: l.Addrs()})
	clustertest.Must(t, err)
	defer db.Close()
	_, err = db.Do(ctx, client.EnsureTable("t"))
	clustertest.Must(t, err)

	var added atomic.Int64
	var stop atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer stop.Store(true)
	for i := range 6 {
		load.Go(func() {
			for ctx := client.WithAffinity(ctx, fmt.Sprint(i)); !stop.Load(); added.Add(1) {
				if _, err := db.Do(ctx, client.Add("t", []byte("sum"), 1)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	goesOn := func() {
		before := added.Load()
		await.True(t, "the load goes on", func() bool { return added.Load() > before+20 || t.Failed() })
	}
	for i, n := range l.Nodes {
		goesOn()
		clustertest.Must(t, syscall.Kill(n.PID, syscall.SIGTERM))
		await.True(t, n.Name+" has exited cleanly", func() bool { return strings.Contains(l.Log.String(), n.Name+" has stopped (exit status 0)") })
		goesOn()
		l.Restart(t, i)
		l.AwaitHealthy(t, 3)
	}

	fourth := clustertest.FreeAddr(t)
	clustertest.Spawn(t, exec.Command(clustertest.Binary(t), "node", "--volume", l.Volume, "--dir", t.TempDir(),
		"--listen", clustertest.FreeAddr(t), "--addr", clustertest.FreeAddr(t), "--http", fourth, "--pprof"))
	l.AwaitHealthy(t, 4)
	if code, _ := httpGet(t, fourth, "/debug/pprof/heap"); code != http.StatusOK {
		t.Errorf("with --pprof, a profile is answered with %d", code)
	}
	goesOn()
	stop.Store(true)
	load.Wait()
	results, err := db.Do(ctx, client.Add("t", []byte("sum"), 0))
	clustertest.Must(t, err)
	if sum := results[0].Counter(); sum != added.Load() {
		t.Errorf("%d additions came to %d", added.Load(), sum)
	}
}
