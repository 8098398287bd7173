package server_test

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/security"
	pb "github.com/tarn-db/tarn/internal/tarnpb"
)

func TestRoles(t *testing.T) {
	t.Parallel()
	ours, theirs := t.TempDir(), t.TempDir()
	must(t, errors.Join(security.Issue(ours, security.Standard()...), security.Issue(theirs, security.Standard()...)))
	var log clustertest.Transcript
	cluster := clustertest.Start(t, clustertest.Options{Nodes: 2, Configure: func(_ int, c *host.Config) {
		c.TLSDir = filepath.Join(ours, "node")
		c.Logger = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}})
	ctx, addr := clustertest.Context(t), cluster.Addrs()[0]
	load := func(dir, role string) *security.Credentials {
		c, err := security.Load(filepath.Join(dir, role), nil)
		must(t, err)
		return c
	}
	// speaks reports whether a port carries on after the handshake, which in TLS 1.3 ends before the server's verdict.
	speaks := func(addr string, config *tls.Config) bool {
		conn, err := tls.Dial("tcp", addr, config)
		if err != nil {
			return false
		}
		defer conn.Close()
		must(t, conn.CloseWrite())
		_, err = conn.Read(make([]byte, 1))
		return err == nil || !strings.Contains(err.Error(), "remote error")
	}

	for role := security.Client; role <= security.Node; role++ {
		dir := filepath.Join(ours, role.String())
		db, err := client.Dial(ctx, client.Options{Addrs: []string{addr}, TLS: dir})
		must(t, err)
		must(t, errors.Join(db.Put(ctx, "t", []byte("k"), []byte("a private value")), db.Close()))

		pool, err := rpc.NewPool(rpc.PoolConfig{Addrs: []string{addr}, TLS: dir})
		must(t, err)
		defer pool.Close()
		if _, err = admin.GetStatus.Call(ctx, pool, struct{}{}); errors.Is(err, client.ErrDenied) != (role < security.Admin) {
			t.Errorf("%s administers: %v", role, err)
		}
		node, err := pool.Pick(ctx)
		must(t, err)
		_, err = pb.NewRecallsClient(node.Conn).Recall(ctx, &pb.RecallRequest{})
		if (status.Code(err) == codes.PermissionDenied) != (role < security.Node) {
			t.Errorf("%s makes a node's call: %v", role, err)
		}
		if got := speaks(cluster.Nodes[0].Addr(), load(ours, role.String()).ClientConfig()); got != (role == security.Node) {
			t.Errorf("%s at the peer port: let in = %v", role, got)
		}
	}

	anonymous, foreign := load(ours, "node").ClientConfig(), load(ours, "node").ClientConfig()
	anonymous.GetClientCertificate = nil
	foreign.GetClientCertificate = load(theirs, "node").ClientConfig().GetClientCertificate
	for name, config := range map[string]*tls.Config{"no certificate": anonymous, "another authority's": foreign} {
		conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(credentials.NewTLS(config)))
		must(t, err)
		defer conn.Close()
		_, err = pb.NewTablesClient(conn).Execute(ctx, &pb.Request{})
		wantCode(t, name, err, codes.Unavailable)
		if speaks(cluster.Nodes[0].Addr(), config) {
			t.Errorf("%s was let in at the peer port", name)
		}
	}
	if _, err := client.Dial(ctx, client.Options{Addrs: []string{addr}, TLS: filepath.Join(theirs, "admin")}); !errors.Is(err, client.ErrDenied) {
		t.Errorf("another cluster's admin: %v", err)
	}
	brief, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
	defer cancel()
	if _, err := client.Dial(brief, client.Options{Addrs: []string{addr}}); !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("in clear text: %v", err)
	}

	impostor := cluster.Config(2)
	impostor.TLSDir = filepath.Join(ours, "admin")
	if h, err := host.Start(impostor); err == nil {
		h.Kill()
		t.Error("a node started with an admin's certificate")
	}

	for _, name := range []string{"tls.key", "gossip.key"} {
		text, err := os.ReadFile(filepath.Join(ours, "node", name))
		must(t, err)
		for _, secret := range append(strings.Split(strings.TrimSpace(string(text)), "\n"), "a private value") {
			if len(secret) > 8 && strings.Contains(log.String(), secret) {
				t.Errorf("the log has %q", secret)
			}
		}
	}
}
