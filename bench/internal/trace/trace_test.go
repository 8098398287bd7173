package trace

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	utf "golang.org/x/text/encoding/unicode"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

func survey(t *testing.T, content, format string) (*Plan, error) {
	path := filepath.Join(t.TempDir(), "sample")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := Open(path, format)
	if err != nil {
		return nil, err
	}
	return Survey(t.Context(), f, io.Discard)
}

// summary gives the format, then each request as volume:first+pages and r or w.
func summary(t *testing.T, content string) string {
	plan, err := survey(t, content, "")
	if err != nil {
		return err.Error()
	}
	text := plan.Format
	for r, err := range plan.Requests(io.Discard) {
		if err != nil {
			return err.Error()
		}
		text += fmt.Sprintf(" %s:%d+%d%s", r.Volume, r.First, r.Pages, map[bool]string{false: "r", true: "w"}[r.Write])
	}
	return text
}

func TestFormats(t *testing.T) {
	for content, want := range map[string]string{
		"0\n*\n18446744073709551615\n\n": "pages :0+1r :18446744073709551615+1r",
		"7 3 0 0\n2 1 0 1":               "arc :7+3r :2+1r",
		"version,time,op,size,lbn\n1,5,2a,1024,7\n1,6,28,512,8\n1,7,28,0,8":                            "cloudphysics :0+2w :1+1r",
		"128166385295514663,hm,0,Write,8191,2,28\n1.2E+17,hm,1,Read,0,4096,9":                          "msr hm/0:1+2w hm/1:0+1r",
		"Timestamp,Response,IOType,LUN,Offset,Size\n1.5,,,3,4096,8192":                                 "systor 3:1+2r",
		"0,16,8192,w,0.55\n2,15,1024,R,0.6,extra":                                                      "spc 0:2+2w 2:1+2r",
		"1538323200,8,28,1,1063\n1538323200,12,8,0,9":                                                  "tencent 1063:1+4w 9:1+2r",
		"3,W,4096,4097,1577808000000626\n4,R,0,512,1577808000000700":                                   "alibaba 3:1+2w 4:0+1r",
		"fio version 2 iolog\n/a add\n/a open\n/a write 4096 4096\n/a wait 9 0\n/a read 0 1\n/a close": "fio /a:1+1w /a:0+1r",
		"fio version 3 iolog\n1 a add\n2 a read 0 8192\n3 a sync 0 0\n4 a trim 0 4096":                 "fio a:0+2r",
		"1,0 1 1 0.1 9 C WS 7 + 2 [0]":                                                                 "blkparse 1,0:0+2w",
		`Input file sda.blktrace.0 added
  8,0 3 1 0.1 697  Q  RA 16 + 8 [cat]
  8,0 3 2 0.2 697  D  RA 16 + 8 [cat]
  8,0 3 3 0.3 697  Q FWS [jbd2]
  8,0 3 4 0.4 697  Q   D 0 + 64 [fstrim]
  8,0 3 5 0.5 697  U   N [cat] 1
  8,0 3 6 0.6   0  C  RA 16 + 8 [0]
CPU3 (sda):
 Reads Queued: 1, 4KiB  Writes Queued: 0, 0KiB`: "blkparse 8,0:2+1r",
	} {
		if got := summary(t, content); got != want {
			t.Errorf("%q\n got %s\nwant %s", content, got, want)
		}
	}
}

func compressed(t *testing.T, text string, open func(io.Writer) io.WriteCloser) string {
	var packed bytes.Buffer
	w := open(&packed)
	if _, err := io.WriteString(w, text); err != nil || w.Close() != nil {
		t.Fatal("cannot compress", err)
	}
	return packed.String()
}

func withGzip(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) }

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const header, rows = "Timestamp,Response,IOType,LUN,Offset,Size\n", "1.5,0.1,W,3,4096,8192\n1.6,0.1,R,0,0,512\n"
	const clean = header + rows
	utf16, _ := utf.UTF16(utf.LittleEndian, utf.UseBOM).NewEncoder().String(clean)
	for name, content := range map[string]string{
		"no header":  rows,
		"BOM, CRLF":  "\ufeff" + strings.ReplaceAll(rows, "\n", "\r\n"),
		"CR":         strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16":     utf16,
		"European":   strings.NewReplacer(",", ";", ".", ",").Replace(clean),
		"tabs":       strings.ReplaceAll(clean, ",", "\t"),
		"title":      "Export of 2024-03-01,,,\n,,,\n" + clean + ",,,,,\n",
		"joined":     header + strings.Replace(rows, "\n", "\n"+header, 1),
		"data frame": ",size,offset,lun,io_type\n0,8192.0,\"4096\",3,w\n1,512.0,0,0,r",
		"gzip":       compressed(t, utf16, withGzip),
		"zstd":       compressed(t, clean, func(w io.Writer) io.WriteCloser { z, _ := zstd.NewWriter(w); return z }),
		"bzip2":      "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\x40\x12\x27\xf4\x00\x00\x0b\xda\x00\x00\x10\x00\x05\x7f\x60\x10\x80\x20\x00\x21\x2a\x64\xc8\x60\x84\x00\x00\x72\xde\x67\x25\x9a\x45\x10\x80\xaa\x28\x8b\xe6\x74\xe2\x22\xae\xfc\xa7\xc5\xdc\x91\x4e\x14\x24\x10\x04\x89\xfd\x00",
	} {
		if got := summary(t, content); got != "systor 3:1+2w 0:0+1r" {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestBadFilesSayWhatIsWrong(t *testing.T) {
	var long strings.Builder
	for i := range 5000 {
		fmt.Fprintln(&long, i*7919, 1, 0, i)
	}
	packed := compressed(t, long.String(), withGzip)
	for content, want := range map[string]string{
		"":                                    "sample: the trace is empty",
		"version,time,op,size,lbn\n":          "sample: the trace is empty",
		"1 2 3\n":                             "unknown format: line 1",
		"\x7fELF\x00\x00\x00":                 "not text",
		"recordcount=5\noperationcount=5":     "YCSB",
		"12x\n5\n6":                           `sample: line 1: expected a whole number for page, found "12x"`,
		"5\n\n-6":                             "line 3: expected a whole number",
		long.String() + "1 1 0":               "line 5001: expected first, count, ignored, request",
		"1,hm,0,Read,1.82083E+11,512,1":       "line 1: expected a whole number for offset, found \"1.82083E+11\": a spreadsheet",
		"1,a,0,Read,0,1,1\n1,a,0,Wrote,0,1,1": "line 2: expected r or w for type",
		"1 1 0 0\n1 99999999999 0 0":          "line 2: expected a request of at most 4 GiB",
		"1,0 1 1 0.1 9 C W 7 + 2 [0]\n1,0 1 1 0.1 9 C W 7": "line 2: expected sector + count",
		"1,8,28,1,0":                   "both cloudphysics and tencent",
		strings.Repeat("1", 2*maxLine): "line 1: expected a line of text",
		packed[:len(packed)/2]:         "cut short",
	} {
		if got := summary(t, content); !strings.Contains(got, want) {
			t.Errorf("%.40q\n got %.200s\nwant %s", content, got, want)
		}
	}
	if _, err := survey(t, "1\n2\n", "msr"); err == nil || !strings.Contains(err.Error(), "line 1: expected timestamp, hostname") {
		t.Errorf("with the wrong format named: %v", err)
	}
}

func replay(t *testing.T, content string, r Routing) (txns []workload.Txn) {
	plan, err := survey(t, content, "")
	if err != nil {
		t.Fatal(err)
	}
	for txn, err := range plan.Txns(r) {
		if err != nil {
			t.Fatal(err)
		}
		txns = append(txns, txn)
	}
	return txns
}

func TestSavedWorkloadReplaysUnchanged(t *testing.T) {
	stream := workload.Spec{Nodes: 4, Pages: 256, Locality: 0.8, HotProb: 0.8, UpdateProb: 0.3}.Stream()
	txns := make([]workload.Txn, 100)
	for i := range txns {
		txns[i] = stream.Next()
	}
	var saved strings.Builder
	if err := Save(&saved, slices.Values(txns)); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(replay(t, saved.String(), Routing{Nodes: 4}), txns) {
		t.Fatal("the replay differs")
	}
}

func TestRouting(t *testing.T) {
	// Volume 1 has the same offset as volume 0, which has two pages far apart.
	const requests = "0,R,0,1,1\n0,R,9999990784,1,1\n1,R,0,1,1\n1,R,9999990784,1,1\n"
	for routing, want := range map[Routing][]int{
		{Nodes: 4, Locality: 1}:                 {0, 1, 2, 3},
		{Nodes: 4, Locality: 1, ByVolume: true}: {0, 0, 1, 1},
		{Nodes: 2, Locality: 0, ByVolume: true}: {1, 1, 0, 0},
	} {
		for i, txn := range replay(t, requests, routing) {
			if txn.Node != want[i] || txn.Accesses[0].Page/extentPages != uint64(i) {
				t.Errorf("%+v: request %d became %+v", routing, i, txn)
			}
		}
	}
	if txns := replay(t, "0 130 0 0", Routing{Nodes: 1}); len(txns) != 3 || len(txns[2].Accesses) != 2 {
		t.Errorf("a request of 130 pages became %d transactions", len(txns))
	}
}
