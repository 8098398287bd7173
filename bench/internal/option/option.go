// Package option checks the value of a flag, and names the flag if it is wrong.
package option

import (
	"fmt"
	"slices"
	"strings"
)

// Within checks that a flag's value is in its range.
func Within[N int | float64](flag string, value, least, most N) error {
	if least <= value && value <= most {
		return nil
	}
	return fmt.Errorf("--%s must be from %v to %v, not %v", flag, least, most, value)
}

// OneOf checks a flag that takes one of a few words.
func OneOf[S ~string](flag string, value S, choices ...S) error {
	if slices.Contains(choices, value) {
		return nil
	}
	words := make([]string, len(choices))
	for i, c := range choices {
		words[i] = string(c)
	}
	return fmt.Errorf("unknown --%s %q: choose from %s", flag, value, strings.Join(words, ", "))
}
