//go:build external

package deploy_test

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/clustertest/bank"
)

// stack is the Compose file, up under a name of its own. All that it makes is removed when the test ends.
type stack struct {
	t          *testing.T
	env        []string
	work       string
	prometheus string // its address
}

func (s *stack) run(script string) string {
	s.t.Helper()
	return strings.TrimSpace(clustertest.Shell(s.t, ".", s.env, `
		compose() { if docker compose version >/dev/null 2>&1; then docker compose "$@"; else docker-compose "$@"; fi; }
		network=${COMPOSE_PROJECT_NAME}_default
		`+script))
}

func up(t *testing.T) *stack {
	name, port := "tarntest"+strings.ToLower(rand.Text()[:8]), clustertest.FreePorts(t, 1)
	s := &stack{t: t, work: t.TempDir(), prometheus: fmt.Sprint("127.0.0.1:", port)}
	s.env = []string{
		"COMPOSE_PROJECT_NAME=" + name, "COMPOSE_FILE=compose.yaml", "DIST=" + build(t), "WORK=" + s.work,
		"TARN_IMAGE=" + name, "PROMETHEUS_IMAGE=" + name + "-prometheus", fmt.Sprint("PROMETHEUS_PORT=", port),
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.run("compose logs --no-color --tail 60 || true"))
		}
		s.run(`compose down -v -t 0; docker rmi -f "$TARN_IMAGE" "$PROMETHEUS_IMAGE"`)
	})
	s.run(`
		docker build -q --force-rm -t "$TARN_IMAGE" "$DIST/image"

		mkdir -p "$WORK"/image/{root,empty}
		cp -L --parents /usr/bin/prometheus $(ldd /usr/bin/prometheus | grep -o '/[^ ]*') "$WORK/image/root"
		cp testdata/prometheus.Dockerfile "$WORK/image/Dockerfile"
		docker build -q --force-rm -t "$PROMETHEUS_IMAGE" "$WORK/image"

		compose run --rm -T certs
		compose run --rm -T format
		compose up -d
		docker cp "$(compose ps -q prometheus):/certs/client" "$WORK/client"`)
	return s
}

func (s *stack) dial(nodes string) *client.Client {
	addrs := s.run(`docker inspect -f '{{range .NetworkSettings.Networks}}{{.IPAddress}}:7400{{end}}' $(for n in ` + nodes + `; do compose ps -q $n; done)`)
	db, err := client.Dial(clustertest.Context(s.t), client.Options{Addrs: strings.Fields(addrs), TLS: filepath.Join(s.work, "client"), Pinned: true})
	must(s.t, err)
	s.t.Cleanup(func() { db.Close() })
	return db
}

type sample struct {
	Metric map[string]string
	Value  [2]any
}

// awaitData waits until a query returns a number.
func (s *stack) awaitData(query string) (samples []sample) {
	s.t.Helper()
	await.Success(s.t, query+" has data", func() error {
		response, err := http.Get("http://" + s.prometheus + "/api/v1/query?query=" + url.QueryEscape(query))
		if err != nil {
			return err
		}
		defer response.Body.Close()
		var answer struct {
			Error string
			Data  struct{ Result []sample }
		}
		err = json.NewDecoder(response.Body).Decode(&answer)
		if samples = answer.Data.Result; err == nil && !slices.ContainsFunc(samples, func(x sample) bool { return x.Value[1] != "NaN" }) {
			err = fmt.Errorf("it gives %v %s", samples, answer.Error)
		}
		return err
	})
	return samples
}

func panelQueries(t *testing.T) (queries []string) {
	paths, err := filepath.Glob("grafana/dashboards/*.json")
	must(t, err)
	for _, path := range paths {
		var dashboard struct {
			Panels []struct{ Targets []struct{ Expr string } }
		}
		text, err := os.ReadFile(path)
		must(t, errors.Join(err, json.Unmarshal(text, &dashboard)))
		for _, panel := range dashboard.Panels {
			for _, target := range panel.Targets {
				queries = append(queries, strings.ReplaceAll(target.Expr, "$__rate_interval", "20s"))
			}
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboards have no queries")
	}
	return queries
}

func TestExternalComposeClusterLosesANode(t *testing.T) {
	s := up(t)
	s.awaitData(`sum(tarn_serving) == 3 and max(tarn_voters{state="live"}) == 3`)
	load := bank.Start(t, s.dial("n1 n2 n3"), "accounts")

	for _, query := range slices.Concat(panelQueries(t), matches(t, "prometheus/rules.yml", `record: (\S+)`), matches(t, "prometheus/rules.yml", `[ (](tarn_\w+)`)) {
		s.awaitData(query)
	}

	leader := s.awaitData("tarn_leader == 1")[0].Metric["instance"]
	victim, _, _ := strings.Cut(leader, ":")
	s.run(`docker network disconnect $network $(compose ps -q ` + victim + `)`)
	s.awaitData(`ALERTS{alertname="TarnNodeDown", instance="` + leader + `"}`)
	s.awaitData(`sum(tarn_serving) == 2 and max(tarn_slots{state="live"}) == 2 and sum(tarn_expulsions_total) > 0`)
	load.AwaitProgress()

	s.run(`docker network connect --alias ` + victim + ` $network $(compose ps -q ` + victim + `)`)
	s.awaitData(`sum(tarn_serving) == 3`)
	load.Audit(s.dial(victim))
	s.run(`compose run --rm -T tarn status; compose stop; compose run --rm -T format check /srv/tarn/volume`)
}
