package daemon

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/settings"
)

func readDoc(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join("../../docs", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestDocsListEverySettingWithItsDefault(t *testing.T) {
	_, section, _ := strings.Cut(readDoc(t, "configuration.md"), "## Settings")
	var documented, defined []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z-]+)` \\| `?([^`|]*)`? ?\\|").FindAllStringSubmatch(section, -1) {
		documented = append(documented, row[1]+"="+row[2])
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	New(flags)
	flags.VisitAll(func(f *pflag.Flag) { defined = append(defined, f.Name+"="+strings.Trim(f.DefValue, "[]")) })
	if !slices.Equal(documented, defined) {
		t.Errorf("the docs have\n%v\nand the flags are\n%v", documented, defined)
	}
}

func TestSampleHasEveryKeyAndShowsTheDefaults(t *testing.T) {
	sample, path := readDoc(t, "tarn.yaml"), filepath.Join(t.TempDir(), "tarn.yaml")
	uncommented := regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(sample, "$1")
	if err := os.WriteFile(path, []byte(uncommented), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	d := New(flags)
	if err := settings.Load(flags, []string{"TARN_CONFIG=" + path}); err != nil {
		t.Fatal(err)
	}
	flags.VisitAll(func(f *pflag.Flag) {
		switch {
		case strings.Contains(sample, "\n#"+f.Name+":"):
			if f.Value.String() != f.DefValue {
				t.Errorf("the sample shows %s as %s, but its default is %s", f.Name, f.Value, f.DefValue)
			}
		case !f.Changed:
			t.Errorf("the sample lacks %s", f.Name)
		}
	})
	if config, err := d.Config(io.Discard); err != nil || config.Dir != "/var/lib/tarn" || len(config.Join) != 2 {
		t.Errorf("the sample gives %+v, %v", config, err)
	}
}

func TestParseRegion(t *testing.T) {
	if got, ok := parseRegion("a:b: 5 - 9"); !ok || got != (record.Region{File: "a:b", First: 5, Last: 9}) {
		t.Errorf("got %+v, %v", got, ok)
	}
	for _, text := range []string{"", "a", "5-9", "a:9-5", "a:5", "a:-1-2"} {
		if got, ok := parseRegion(text); ok {
			t.Errorf("%q reads as %+v", text, got)
		}
	}
}
