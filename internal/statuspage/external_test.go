//go:build external

package statuspage_test

import (
	"flag"
	"fmt"
	"html"
	"regexp"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/clustertest/bank"
	"github.com/tarn-db/tarn/internal/host"
)

var screenshot = flag.String("screenshot", "", "save a picture of the page at this absolute `path`")

// browse returns the page once it has updated itself a few times. The browser can resolve no name.
func browse(t *testing.T, addr string, flags string) string {
	return clustertest.Shell(t, t.TempDir(), []string{"URL=http://" + addr, "FLAGS=" + flags}, `
		chromium --headless --no-sandbox --disable-gpu --user-data-dir=profile --disable-background-networking --no-proxy-server \
			--host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --virtual-time-budget=8000 --window-size=1280,900 $FLAGS $URL`)
}

func TestExternalPageShowsALoadedCluster(t *testing.T) {
	const hostile = `<img src=x onerror=alert(1)>`
	cluster := clustertest.Start(t, clustertest.Options{Configure: func(i int, c *host.Config) {
		c.Policy = []string{"1-dpl", "1-dpl", "lru"}[i]
	}})
	db, err := client.Dial(clustertest.Context(t), client.Options{Addrs: cluster.Addrs()})
	clustertest.Must(t, err)
	t.Cleanup(func() { db.Close() })
	bank.Start(t, db, hostile).AwaitProgress()

	var page string
	await.Success(t, "the page shows the load", func() error {
		page = browse(t, cluster.Nodes[0].HTTPAddr(), "--dump-dom")
		text := regexp.MustCompile(`(<[^>]*>|\s)+`).ReplaceAllString(page, " ")
		for what, pattern := range map[string]string{
			"the count of nodes": `Nodes serving 3 of 3`,
			"the leader":         `n\d \S+ serving leader`,
			"each policy":        `1-dpl 2 [1-9][\d,]* [\d.]+% [\d.]+% [\d,]+ lru 1 [1-9]`,
			"a transfer":         `Pages/s n\d n\d \d`,
			"a contended table":  `Conflicts.* ` + regexp.QuoteMeta(html.EscapeString(hostile)) + ` \d+ [1-9]`,
		} {
			if !regexp.MustCompile(pattern).MatchString(text) {
				return fmt.Errorf("%s is missing from: %s", what, text)
			}
		}
		return nil
	})
	for _, unwanted := range []string{hostile, bank.KeyPrefix, "NaN", "undefined"} {
		if strings.Contains(page, unwanted) {
			t.Errorf("the page has %q in it:\n%s", unwanted, page)
		}
	}
	if *screenshot != "" {
		browse(t, cluster.Nodes[0].HTTPAddr(), "--screenshot="+*screenshot)
	}

	cluster.Kill(2)
	await.True(t, "the page says what to do", func() bool {
		return regexp.MustCompile(`<li>[^<]*n3 `).MatchString(browse(t, cluster.Nodes[0].HTTPAddr(), "--dump-dom"))
	})
}
