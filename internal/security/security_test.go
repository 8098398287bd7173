package security

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func must[T any](t *testing.T) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func newCluster(t *testing.T) string {
	dir := t.TempDir()
	if err := Issue(dir, Standard()...); err != nil {
		t.Fatal(err)
	}
	return dir
}

func load(t *testing.T, dir string, role Role) *Credentials {
	return must[*Credentials](t)(Load(filepath.Join(dir, role.String()), nil))
}

// handshake returns the client's view of the connection, and both sides' errors.
func handshake(t *testing.T, server, client *tls.Config) (tls.ConnectionState, error) {
	listener := must[net.Listener](t)(tls.Listen("tcp", "127.0.0.1:0", server))
	defer listener.Close()
	accepted := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			err = conn.(*tls.Conn).Handshake()
			conn.Close()
		}
		accepted <- err
	}()
	conn, err := tls.Dial("tcp", listener.Addr().String(), client)
	if err != nil {
		return tls.ConnectionState{}, errors.Join(err, <-accepted)
	}
	defer conn.Close()
	return conn.ConnectionState(), <-accepted
}

func TestWhoMayConnect(t *testing.T) {
	ours, theirs := newCluster(t), newCluster(t)
	node := load(t, ours, Node)
	for least := Client; least <= Node; least++ {
		for role := Client; role <= Node; role++ {
			_, err := handshake(t, node.ServerConfig(least), load(t, ours, role).ClientConfig())
			if (err == nil) != (role >= least) {
				t.Errorf("%s at a port for %s: %v", role, least, err)
			}
		}
	}

	anonymous := node.ClientConfig()
	anonymous.GetClientCertificate = nil
	foreign := node.ClientConfig()
	foreign.GetClientCertificate = load(t, theirs, Node).ClientConfig().GetClientCertificate
	for _, c := range []struct {
		name           string
		server, client *tls.Config
		want           string
	}{
		{"no certificate", node.ServerConfig(Client), anonymous, "didn't provide a certificate"},
		{"another cluster's client", node.ServerConfig(Client), foreign, "another cluster"},
		{"another cluster's server", load(t, theirs, Node).ServerConfig(Client), node.ClientConfig(), "another cluster"},
		{"an admin as server", load(t, ours, Admin).ServerConfig(Client), node.ClientConfig(), "role admin"},
	} {
		if _, err := handshake(t, c.server, c.client); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}

func TestOnlyNodesGetNodeSecrets(t *testing.T) {
	dir := newCluster(t)
	if key := must[[]byte](t)(load(t, dir, Node).GossipKey()); len(key) != gossipKeySize {
		t.Errorf("gossip key of %d bytes", len(key))
	}
	if _, err := load(t, dir, Admin).GossipKey(); err == nil {
		t.Error("an admin has the gossip key")
	}
	if _, err := LoadNode(filepath.Join(dir, "client"), nil); err == nil {
		t.Error("a client's certificate can run a node")
	}
	for _, name := range []string{"ca.key", "gossip.key", "node/tls.key", "node/gossip.key"} {
		if info := must[os.FileInfo](t)(os.Stat(filepath.Join(dir, name))); info.Mode().Perm() != secret {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}

func TestReload(t *testing.T) {
	dir := newCluster(t)
	var log bytes.Buffer
	node := must[*Credentials](t)(LoadNode(filepath.Join(dir, "node"), slog.New(slog.NewTextHandler(&log, nil))))
	server, client := node.ServerConfig(Client), load(t, dir, Client).ClientConfig()
	servedExpiry := func() time.Time {
		return must[tls.ConnectionState](t)(handshake(t, server, client)).PeerCertificates[0].NotAfter
	}
	first := servedExpiry()

	otherKey := must[[]byte](t)(os.ReadFile(filepath.Join(dir, "admin", keyFile)))
	if err := os.WriteFile(filepath.Join(dir, "node", keyFile), otherKey, secret); err != nil {
		t.Fatal(err)
	}
	if got := servedExpiry(); !got.Equal(first) || !strings.Contains(log.String(), "keeping the previous") {
		t.Errorf("with a key that does not fit: expiry %v, log %q", got, log.String())
	}

	if err := Issue(dir, Request{Name: "node", Role: Node, Validity: 2 * DefaultValidity, Renew: true}); err != nil {
		t.Fatal(err)
	}
	if got := servedExpiry(); !got.After(first) {
		t.Errorf("still serving the certificate that expires %v", got)
	}
	if secretLine := strings.Split(string(otherKey), "\n")[1]; strings.Contains(log.String(), secretLine) {
		t.Error("a key reached the log")
	}
}

func TestFilesSavedOnWindows(t *testing.T) {
	dir := newCluster(t)
	encoder := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	for _, name := range []string{authorityFile, certFile, keyFile, gossipFile} {
		path := filepath.Join(dir, "node", name)
		text := bytes.ReplaceAll(must[[]byte](t)(os.ReadFile(path)), []byte("\n"), []byte("\r\n"))
		if err := os.WriteFile(path, must[[]byte](t)(encoder.Bytes(text)), secret); err != nil {
			t.Fatal(err)
		}
	}
	must[[]byte](t)(load(t, dir, Node).GossipKey())
}

func TestIssueRefuses(t *testing.T) {
	dir := newCluster(t)
	for want, r := range map[string]Request{
		"--renew":  {Name: "node", Role: Node, Validity: time.Hour},
		"letters":  {Name: "../up", Role: Client, Validity: time.Hour},
		"any port": {Name: "n2", Role: Node, Validity: time.Hour, Hosts: []string{"db1:7400"}},
		"days":     {Name: "n2", Role: Node},
	} {
		if err := Issue(dir, r); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", r, err, want)
		}
	}
}

func TestCheckListen(t *testing.T) {
	credentials := load(t, newCluster(t), Node)
	for addr, open := range map[string]bool{"127.0.0.1:1": false, "[::1]:1": false, "localhost:1": false, ":1": true, "0.0.0.0:1": true, "[::]:1": true} {
		if err := CheckListen(addr, nil, false); (err != nil) != open {
			t.Errorf("%s in clear text: %v", addr, err)
		}
		if err := errors.Join(CheckListen(addr, credentials, false), CheckListen(addr, nil, true)); err != nil {
			t.Errorf("%s with TLS or --insecure: %v", addr, err)
		}
	}
}

func TestRenewalKeepsANodesHosts(t *testing.T) {
	dir := t.TempDir()
	issue := func(hosts ...string) *x509.Certificate {
		if err := Issue(dir, Request{Name: "node", Role: Node, Hosts: hosts, Validity: DefaultValidity, Renew: true}); err != nil {
			t.Fatal(err)
		}
		return load(t, dir, Node).identity().cert.Leaf
	}
	first, renewed := issue("db1.example.com", "192.0.2.1"), issue()
	if err := errors.Join(renewed.VerifyHostname("db1.example.com"), renewed.VerifyHostname("192.0.2.1")); err != nil {
		t.Error(err)
	}
	if !slices.Equal(renewed.DNSNames, first.DNSNames) {
		t.Errorf("the names %v have become %v", first.DNSNames, renewed.DNSNames)
	}
	if issue("db2.example.com").VerifyHostname("db1.example.com") == nil {
		t.Error("new hosts have not replaced the old")
	}
}

func TestNoCertificateOutlastsItsAuthority(t *testing.T) {
	dir := t.TempDir()
	a := must[*authority](t)(openAuthority(dir))
	a.signer.Leaf.NotAfter = time.Now().Add(time.Hour).Truncate(time.Second)
	if err := a.issue(filepath.Join(dir, "client"), Request{Name: "client", Role: Client, Validity: DefaultValidity}); err != nil {
		t.Fatal(err)
	}
	if expiry := load(t, dir, Client).Expiry(); !expiry.Equal(a.signer.Leaf.NotAfter) {
		t.Errorf("the certificate lasts until %v, and its authority until %v", expiry, a.signer.Leaf.NotAfter)
	}
}
