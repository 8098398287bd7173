// Package size reads and prints sizes as people type them.
package size

import (
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"
)

// Binary units.
const (
	KiB = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

// Bytes is a size that serves as a command-line flag.
type Bytes int64

// thousands matches a number whose commas can only be separators of thousands.
var thousands = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3})+([^\d,][^,]*)?$`)

// Parse reads "4096", "512MiB", "1 gb" or "1.5G". Units with an i count in
// 1024s, the others in 1000s.
func Parse(text string) (int64, error) {
	trimmed := strings.TrimSpace(text)
	if strings.Contains(trimmed, ",") && !thousands.MatchString(trimmed) {
		return 0, fmt.Errorf("the comma in size %q is ambiguous: write a fraction with a point, as in 1.5GiB", text)
	}
	n, err := humanize.ParseBytes(trimmed)
	if err != nil || n > math.MaxInt64 {
		return 0, fmt.Errorf("%q is not a size: write it like 4096, 512MiB or 1GB", text)
	}
	return int64(n), nil
}

// Format rounds n for people to read.
func Format(n int64) string {
	if n < 0 {
		return "-" + humanize.IBytes(uint64(-n))
	}
	return humanize.IBytes(uint64(n))
}

// Set implements pflag.Value.
func (b *Bytes) Set(text string) error {
	n, err := Parse(text)
	if err == nil {
		*b = Bytes(n)
	}
	return err
}

// Type implements pflag.Value.
func (Bytes) Type() string { return "size" }

// String is exact: Parse reads it back to the same number.
func (b Bytes) String() string {
	n, unit := int64(b), ""
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, larger
	}
	return fmt.Sprint(n, unit)
}
