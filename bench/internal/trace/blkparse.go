package trace

import (
	"regexp"
	"slices"
	"strings"
)

// The fields of an event in blkparse's default output:
//
//	8,0  3  1  0.000000000  697  Q  WS  223490 + 8 [kjournald]
const (
	blkDevice  = 0
	blkAction  = 5
	blkFlags   = 6
	blkSector  = 7
	blkPlus    = 8
	blkSectors = 9
)

var (
	blkActions      = strings.Fields("A B C D F G I M N P Q R S T U UT X Z m")
	blkDeviceNumber = regexp.MustCompile(`^\d+,\d+$`)
	// blkSummary matches the lines that blkparse prints round the events.
	blkSummary = regexp.MustCompile(`^(CPU\d+ |Total |Reads? |Writes? |PC |IO unplugs|Throughput |Events |Skips|Input file |Bad magic)`)
)

// blkparseParsers counts one action, because each I/O shows under several:
// queued if the trace has that, else dispatched, else completed, else inserted.
func blkparseParsers(_, body []line) []parser {
	for _, action := range []string{"Q", "D", "C", "I"} {
		parse := func(text string) (Request, error) { return parseBlkparse(text, action) }
		if slices.ContainsFunc(body, func(l line) bool { r, _ := parse(l.text); return r.Pages > 0 }) {
			return []parser{parse}
		}
	}
	return []parser{func(text string) (Request, error) { return parseBlkparse(text, "Q") }}
}

func parseBlkparse(text, action string) (Request, error) {
	f := strings.Fields(text)
	switch {
	case len(f) <= blkFlags || !blkDeviceNumber.MatchString(f[blkDevice]):
		if blkSummary.MatchString(text) {
			return Request{}, nil
		}
		return Request{}, shapeError{expected("device, CPU, sequence, time, process, action, flags", text)}
	case !slices.Contains(blkActions, f[blkAction]):
		return Request{}, expected("an action such as Q, D or C", f[blkAction])
	case f[blkAction] != action || !strings.ContainsAny(f[blkFlags], "RW") || strings.Contains(f[blkFlags], "D"):
		return Request{}, nil
	case len(f) <= blkSectors || f[blkPlus] != "+":
		// A flush has no range, and a SCSI command has its bytes in parentheses.
		if slices.ContainsFunc(f[blkSector:min(len(f), blkSectors)], func(s string) bool { return s[0] == '[' || s[0] == '(' }) {
			return Request{}, nil
		}
		return Request{}, expected("sector + count", strings.Join(f[blkSector:], " "))
	}
	r, err := parseRange(f[blkSector], f[blkSectors], sectorSize)
	r.Volume, r.Write = f[blkDevice], strings.Contains(f[blkFlags], "W")
	return r, err
}
