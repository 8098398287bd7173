// Package report writes a bench's results as one self-contained HTML page, a
// CSV file, and an SVG file for each chart. It knows nothing of any one bench.
package report

import (
	"bytes"
	_ "embed"
	"encoding/csv"
	"errors"
	"fmt"
	"html/template"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// The files that Write makes in its directory, beside the charts.
const (
	PageFile = "report.html"
	DataFile = "data.csv"
)

// Report is plain text throughout; Write escapes it.
type Report struct {
	Title    string
	Summary  string
	Settings []Fact
	Sections []Section
	Data     Table // every run, unrounded
}

// Fact is one named setting or property.
type Fact struct{ Name, Value string }

// Section is a heading, and under it whichever of its other parts are set.
type Section struct {
	Title  string
	Text   string
	Table  Table
	Charts []Chart
}

// Prepare makes dir and checks that it can be written, so that a bench can fail
// before its runs and not after them.
func Prepare(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("cannot make the report's directory: %w", err)
	}
	probe, err := os.CreateTemp(dir, ".probe")
	if err != nil {
		return fmt.Errorf("cannot write the report to %s: %w", dir, err)
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

//go:embed report.html
var pageSource string

var page = template.Must(template.New(PageFile).Funcs(template.FuncMap{
	"machine": Machine,
	"numeric": isNumber,
	"svg":     func(c Chart) template.HTML { return template.HTML(c.SVG()) },
}).Parse(pageSource))

// Write puts the report's files into dir, replacing any of the same names.
func (r *Report) Write(dir string) error {
	if err := Prepare(dir); err != nil {
		return err
	}
	var html, data bytes.Buffer
	if err := errors.Join(page.Execute(&html, r), r.Data.writeCSV(csv.NewWriter(&data))); err != nil {
		return err
	}
	files := map[string][]byte{PageFile: html.Bytes(), DataFile: data.Bytes()}
	for _, s := range r.Sections {
		for _, c := range s.Charts {
			files[fileName(s.Title+" "+c.Title)+".svg"] = []byte(c.SVG())
		}
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o644); err != nil {
			return fmt.Errorf("cannot write the report: %w", err)
		}
	}
	return nil
}

const maxFileName = 200

var notInFileName = regexp.MustCompile(`[^a-z0-9.]+`)

func fileName(title string) string {
	name := strings.Trim(notInFileName.ReplaceAllString(strings.ToLower(title), "-"), "-.")
	return name[:min(len(name), maxFileName)]
}

func isNumber(cell string) bool {
	_, err := strconv.ParseFloat(strings.TrimSuffix(cell, "%"), 64)
	return err == nil
}
