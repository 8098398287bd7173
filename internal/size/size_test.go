package size

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"4096": 4096, "512MiB": 512 * MiB, "1 gb": 1e9, " 1.5GiB ": 3 * GiB / 2, "1,048,576": MiB, "2Gi": 2 * GiB, "0": 0,
	} {
		got, err := Parse(text)
		if err != nil || got != want {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
		if again, err := Parse(Bytes(got).String()); err != nil || again != want {
			t.Errorf("%q does not read back as %d", Bytes(got), want)
		}
	}
	for _, text := range []string{"", "-1", "big", "1,5GB", "0,500GB", "12 parsecs", "9EiB", "1.2.3"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) = %d; want an error", text, got)
		}
	}
}
