package report

import (
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestUsersTextStaysText(t *testing.T) {
	const text = "=<script>\"&\x01"
	chart := Chart{Title: "Hits " + text, XLabel: text, YLabel: text}
	chart.Add(text, "1", 0.5)
	chart.Add(text, text, 0.7)
	chart.Add(text, "3", math.NaN())
	table := Table{Header: []string{"trace", "change"}, Rows: [][]string{{text, "-1.5"}}}
	r := Report{Title: text, Settings: []Fact{{text, text}}, Data: table,
		Sections: []Section{{Title: "../Runs", Text: text, Table: table, Charts: []Chart{chart}}}}
	dir := filepath.Join(t.TempDir(), "new")
	if err := r.Write(dir); err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		content, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(content)
	}
	if page := read(PageFile); strings.Contains(page, "<script") || !strings.Contains(page, "<polyline") || strings.Contains(page, "NaN") {
		t.Errorf("page:\n%s", page)
	}
	if got, want := read(DataFile), "trace,change\n\"'=<script>\"\"&\x01\",-1.5\n"; got != want {
		t.Errorf("CSV is %q, want %q", got, want)
	}
	if err := xml.Unmarshal([]byte(read("runs-hits-script.svg")), new(struct{})); err != nil {
		t.Errorf("the chart is not well-formed: %v", err)
	}
}

func TestBarsAreInProportion(t *testing.T) {
	var c Chart
	c.Add("lru", "", 2)
	c.Add("dpl", "", 4)
	var svg struct {
		Rects []struct {
			Height string `xml:"height,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(c.SVG()), &svg); err != nil {
		t.Fatal(err)
	}
	if bars := svg.Rects[1:]; len(bars) != 2 || bars[0].Height != "85.6" || bars[1].Height != "171.2" {
		t.Fatalf("bars are %v", bars)
	}
}

func TestPrintAlignsNumbersRight(t *testing.T) {
	table := Table{Header: []string{"policy", "txn/s"}}
	table.Add("lru", "7")
	table.Add("adaptive", "1200")
	var out strings.Builder
	if err := table.Print(&out); err != nil {
		t.Fatal(err)
	}
	if want := "policy    txn/s\nlru           7\nadaptive   1200\n"; out.String() != want {
		t.Fatalf("got:\n%s", &out)
	}
}
