package membership_test

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/membership"
	"github.com/tarn-db/tarn/internal/mesh"
)

func start(t *testing.T, addr string, seeds ...string) (*membership.List, *mesh.Mesh) {
	logger := slog.New(slog.DiscardHandler)
	m, err := mesh.Listen(mesh.Config{Listen: addr, Logger: logger})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	l, err := membership.Start(membership.Config{Name: "at " + m.Addr(), Mesh: m, Logger: logger, Seeds: func() []string { return slices.Clone(seeds) }})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l, m
}

func TestSuspectsTheDeadAndFindsThemAgain(t *testing.T) {
	addr := clustertest.FreeAddr(t) // it must stay free while the victim is down
	victim, port := start(t, addr)
	a, _ := start(t, "127.0.0.1:0", addr)
	b, _ := start(t, "127.0.0.1:0", addr)
	await.True(t, "all know all", func() bool { return len(a.Peers()) == 2 && len(b.Peers()) == 2 })

	victim.Close()
	port.Close()
	killed := time.Now()
	await.True(t, "the victim is suspected", func() bool { return a.Suspected("at "+addr) && b.Suspected("at "+addr) })
	t.Log("suspected after", time.Since(killed))

	start(t, addr)
	await.True(t, "it is back", func() bool { return !a.Suspected("at "+addr) && !b.Suspected("at "+addr) })
}
