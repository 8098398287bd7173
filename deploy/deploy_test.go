package deploy_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
)

var must = clustertest.Must

// matches returns the first group of each match in a file, of which there must be some.
func matches(t *testing.T, path, pattern string) (found []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1) {
		found = append(found, match[1])
	}
	if len(found) == 0 {
		t.Fatalf("nothing in %s matches %s", path, pattern)
	}
	return found
}

func TestEachAlertHasARemedyAndATest(t *testing.T) {
	alerts := strings.Join(matches(t, "prometheus/rules.yml", `alert: (\w+)`), " ")
	for path, pattern := range map[string]string{"../docs/runbook.md": `### (Tarn\w+)`, "prometheus/rules_test.yml": `- alertname: (\w+)`} {
		if got := strings.Join(matches(t, path, pattern), " "); got != alerts {
			t.Errorf("%s has\n%s\nbut the rules have\n%s", path, got, alerts)
		}
	}
}

func TestKubernetesSetsOnlyWhatANodeReads(t *testing.T) {
	help, err := clustertest.Tarn(t, "node", "--help")
	must(t, err)
	for _, name := range matches(t, "kubernetes/tarn.yaml", `name: TARN_(\w+)`) {
		if flag := "--" + strings.ToLower(strings.ReplaceAll(name, "_", "-")); !strings.Contains(help, flag+" ") {
			t.Errorf("TARN_%s is set, but tarn node has no %s", name, flag)
		}
	}
}
