package metrics

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
)

func TestDocsListEveryMetricAndLabel(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(func() (r Reading) {
		r.Node.CertificateExpiry = time.Now()
		return r
	}))
	if problems, err := testutil.GatherAndLint(registry); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile("../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	documented := map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(tarn_\\w+)` \\|([^|]*)").FindAllStringSubmatch(string(page), -1) {
		documented[row[1]] = regexp.MustCompile(`\w+`).FindAllString(row[2], -1)
	}
	for _, family := range families {
		words := map[string]bool{}
		for _, series := range family.Metric {
			for _, label := range series.Label {
				if name := label.GetName(); name != "policy" && name != "coherency" {
					words[name], words[label.GetValue()] = true, true
				}
			}
		}
		delete(words, "")
		listed, found := documented[family.GetName()]
		slices.Sort(listed)
		if want := slices.Sorted(maps.Keys(words)); !found || !slices.Equal(listed, want) {
			t.Errorf("%s has labels and values %v; the docs have %v (a row: %v)", family.GetName(), want, listed, found)
		}
		delete(documented, family.GetName())
	}
	if len(documented) > 0 {
		t.Errorf("the docs list metrics that do not exist: %v", documented)
	}
}
