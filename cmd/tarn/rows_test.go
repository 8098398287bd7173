package main

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
)

func TestRowCommandsOverTLS(t *testing.T) {
	t.Parallel()
	certs := filepath.Join(t.TempDir(), "certs")
	succeeds(t, "certs --dir "+certs, "node", "admin", "client")
	succeeds(t, "certs --dir "+certs+" --role client --name billing", "billing")
	addrs := clustertest.Start(t, clustertest.Options{Nodes: 2, Configure: func(_ int, c *host.Config) {
		c.TLSDir = filepath.Join(certs, "node")
	}}).Addrs()
	tls := filepath.Join(certs, "billing")
	run := func(node int, input string, args ...string) (string, error) {
		var out bytes.Buffer
		cmd := rootCommand()
		cmd.SetArgs(append(args, "--addr", addrs[node], "--tls", tls, "--timeout", "1m"))
		cmd.SetIn(strings.NewReader(input))
		cmd.SetOut(&out)
		err := cmd.ExecuteContext(t.Context())
		return out.String(), err
	}
	for i, step := range []struct{ command, input, want, wantError string }{
		{command: "get users ada", wantError: `no such table: "users"`},
		{command: "put users ada Lovelace"},
		{command: "get users ada", want: "Lovelace\n"},
		{command: "put users alan -", input: "a\tb\x1b[2J\xff"},
		{command: "get users alan --raw", want: "a\tb\x1b[2J\xff"},
		{command: "put users grace -", input: strings.Repeat("x", 2<<20), wantError: "too large"},
		{command: "get users grace", wantError: `key "grace" not found in table "users"`},
		{command: "scan users", want: "ada\tLovelace\nalan\t" + `"a\tb\x1b[2J\xff"` + "\n"},
		{command: "scan users --reverse --limit 1 --json", want: `{"key":"alan","value_base64":"YQliG1sySv8="}` + "\n"},
		{command: "delete users ada"},
		{command: "scan users --prefix ad"},
	} {
		out, err := run(i%2, step.input, strings.Fields(step.command)...)
		if out != step.want || (err != nil) != (step.wantError != "") || !strings.Contains(fmt.Sprint(err), step.wantError) {
			t.Errorf("tarn %s: printed %q and failed with %v", step.command, out, err)
		}
	}

	db, err := client.Dial(clustertest.Context(t), client.Options{Addrs: addrs, TLS: tls})
	clustertest.Must(t, err)
	defer db.Close()
	ops, lines := []client.Op{client.EnsureTable("many")}, ""
	for i := range scanPageRows + 2 {
		key := fmt.Sprintf("%05d", i)
		ops, lines = append(ops, client.Put("many", []byte(key), nil)), lines+key+"\t\n"
	}
	_, err = db.Do(clustertest.Context(t), ops...)
	clustertest.Must(t, err)
	if out, err := run(1, "", "scan", "many"); err != nil || out != lines {
		t.Errorf("a scan of two pages printed %d bytes, want %d (%v)", len(out), len(lines), err)
	}
}
