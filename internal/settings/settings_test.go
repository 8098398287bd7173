package settings

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
)

func load(t *testing.T, file string, args []string, environ ...string) (string, error) {
	path := filepath.Join(t.TempDir(), "tarn.yaml")
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.String(FileFlag, "", "")
	name, join, caching := flags.String("name", "", ""), flags.StringSlice("join", nil, ""), flags.Bool("lock-caching", true, "")
	if err := flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	err := Load(flags, append(environ, "TARN_CONFIG="+path))
	return fmt.Sprint(*name, *join, *caching), err
}

const sample = "# a node\nname: Zoë\njoin:\n  - a:1\n  - b:2\nlock-caching: no\n"

func TestFilesAsPeopleSaveThem(t *testing.T) {
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{
		sample, wide, "\ufeff" + sample, "---\n" + sample + "---\n", strings.ReplaceAll(sample, "\n", " \r\n"),
		"Name: Zoë\njoin: a:1,b:2\nlock_caching: FALSE",
	} {
		if got, err := load(t, file, nil); err != nil || got != "Zoë[a:1 b:2] false" {
			t.Errorf("%q reads as %q, %v", file, got, err)
		}
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	got, err := load(t, sample, []string{"--name=flag"}, "TARN_NAME=variable", "TARN_JOIN=c:3", "TARN_SERVICE_HOST=ignored")
	if err != nil || got != "flag[c:3] false" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for file, want := range map[string]string{
		"name: a\n\nlock-cashing: true": `tarn.yaml:3: unknown key "lock-cashing": did you mean "lock-caching"?`,
		"name: a\nname: b":              "tarn.yaml:2: name was set on line 1",
		"lock-caching: maybe":           `tarn.yaml:1: lock-caching is true or false, not "maybe"`,
		"name: [a, b]":                  "one value",
		"name:\u00a0a":                  "no-break spaces",
		"name = a":                      "key: value",
		"name: Zo\xeb\n":                "save the file as UTF-8",
		"name: a\n---\nname: b":         "tarn.yaml:3: a second document",
	} {
		if _, err := load(t, file, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
	if _, err := load(t, "", nil, "TARN_JOINS=a:1"); err == nil || !strings.Contains(err.Error(), "did you mean TARN_JOIN?") {
		t.Errorf("a misspelt variable: %v", err)
	}
}
