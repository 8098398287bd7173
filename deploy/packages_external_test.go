//go:build external

package deploy_test

import (
	"flag"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
)

var prebuilt = flag.String("dist", "", "test what deploy/build has left in this absolute `path`, and build nothing")

func build(t *testing.T) (dist string) {
	if *prebuilt != "" {
		return *prebuilt
	}
	dist = t.TempDir()
	clustertest.Shell(t, ".", []string{"DIST=" + dist}, `./build "$DIST"`)
	return dist
}

// exercise runs a bench and a cluster with the program at path, away from the checkout.
func exercise(t *testing.T, path string) {
	port := clustertest.FreePorts(t, 12)
	clustertest.Shell(t, t.TempDir(), []string{"TARN=" + path, fmt.Sprint("PORT=", port), fmt.Sprint("TARN_ADDR=127.0.0.1:", port)}, `
		"$TARN" bench --nodes 2 --policy 1-dpl --clients 16 --warmup 100 --txns 500 --json --out report | grep '"txns":500'
		test -s report/report.html

		"$TARN" up --dir cluster --port $PORT --size 512MiB >&2 &
		up=$!
		trap 'kill $up' EXIT
		until [ -e cluster/cluster.json ]; do kill -0 $up; sleep 0.2; done
		"$TARN" put t key value --timeout 1m
		"$TARN" get t key --timeout 1m --addr 127.0.0.1:$((PORT + 4)) | grep -x value
		trap - EXIT
		kill $up; wait $up`)
}

func TestExternalPackagesInstallAndRun(t *testing.T) {
	root := t.TempDir()
	clustertest.Shell(t, root, []string{"DIST=" + build(t)}, `
		mkdir -p var/lib/dpkg/{info,updates}; touch var/lib/dpkg/status
		dpkg --root="$PWD" --log=/dev/null --force-script-chrootless -i "$DIST"/*.deb
		grep '^tarn:' etc/passwd
		test -s etc/tarn/tarn.yaml
		usr/bin/tarn --version | grep -F "v$(dpkg-deb -f "$DIST"/*.deb Version)"

		tar -xzf "$DIST"/*.tar.gz
		cmp tarn_*/tarn usr/bin/tarn

		# verify reports a misspelt setting, but does not fail for it.
		sed "s|=/usr/bin/tarn|=$PWD/usr/bin/tarn|" lib/systemd/system/tarn.service >tarn.service
		systemd-analyze verify ./tarn.service >complaints 2>&1
		if grep tarn complaints; then exit 1; fi
		systemd-analyze security --offline=true --threshold=20 ./tarn.service`)
	exercise(t, filepath.Join(root, "usr/bin/tarn"))
}

func TestExternalGoInstallFromAClone(t *testing.T) {
	checkout, err := filepath.Abs("..")
	must(t, err)
	dir := t.TempDir()
	clustertest.Shell(t, dir, []string{"URL=file://" + checkout, "GOBIN=" + dir}, `
		git clone -q "$URL" clone
		(cd clone && CGO_ENABLED=0 go install -trimpath ./cmd/tarn) # as deploy/build does, to share its build cache
		rm -rf clone`)
	exercise(t, filepath.Join(dir, "tarn"))
}

func TestExternalPrometheusRules(t *testing.T) {
	clustertest.Shell(t, "prometheus", nil, "promtool check rules rules.yml; promtool test rules rules_test.yml")
}
