package host_test

import (
	"crypto/tls"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/security"
)

func TestTLSOnThePeerAndHTTPPorts(t *testing.T) {
	t.Parallel()
	ours, theirs := t.TempDir(), t.TempDir()
	must(t, security.Issue(ours, security.Standard()...))
	must(t, security.Issue(theirs, security.Standard()...))
	c := startCluster(t, clustertest.Options{Configure: func(_ int, c *host.Config) { c.TLSDir = filepath.Join(ours, "node") }})
	increment(t, c.Nodes[1], 1)
	increment(t, c.Nodes[2], 2)

	stranger := c.Config(3)
	stranger.TLSDir = ""
	wantError(t, refusal(t, stranger), "requires TLS")
	stranger.TLSDir = filepath.Join(theirs, "node")
	wantError(t, refusal(t, stranger), "another cluster")

	get := func(dir, path string) int {
		config := &tls.Config{InsecureSkipVerify: true} // as a health probe connects
		if dir != "" {
			credentials, err := security.Load(dir, nil)
			must(t, err)
			config.GetClientCertificate = credentials.ClientConfig().GetClientCertificate
		}
		client := http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
		response, err := client.Get("https://" + c.Nodes[0].HTTPAddr() + path)
		if err != nil {
			return 0
		}
		defer response.Body.Close()
		return response.StatusCode
	}
	for dir, want := range map[string][3]int{
		"":                             {200, 403, 403},
		filepath.Join(ours, "client"):  {200, 200, 403},
		filepath.Join(ours, "admin"):   {200, 200, 200},
		filepath.Join(theirs, "admin"): {0, 0, 0},
	} {
		if got := [3]int{get(dir, "/healthz"), get(dir, "/metrics"), get(dir, "/status.json")}; got != want {
			t.Errorf("with certificate %q, health, metrics and status answer %v, want %v", dir, got, want)
		}
	}
}
