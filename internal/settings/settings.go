// Package settings lets environment variables and a YAML file stand in for a
// command's flags. A flag beats a variable, and a variable the file.
package settings

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/pflag"
)

const (
	// FileFlag names the flag that gives the file's path.
	FileFlag  = "config"
	envPrefix = "TARN_"
	// typoDistance is how near to a setting a variable must be to count as its
	// misspelling. Others are let be: Kubernetes, for one, sets TARN_PORT.
	typoDistance = 1
)

// Variable returns the name of the variable that stands for a flag.
func Variable(flag string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Load sets the flags that the command line did not, from environ and then from the file.
func Load(flags *pflag.FlagSet, environ []string) error {
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		key, ours := strings.CutPrefix(variable, envPrefix)
		if !ours || value == "" {
			continue
		}
		flag, distance := nearest(flags, key)
		switch {
		case distance > typoDistance:
		case distance > 0:
			return fmt.Errorf("unknown variable %s: did you mean %s?", variable, Variable(flag.Name))
		case !flag.Changed:
			if err := set(flag, []string{value}); err != nil {
				return fmt.Errorf("%s: %w", variable, err)
			}
		}
	}
	if path := flags.Lookup(FileFlag).Value.String(); path != "" {
		return loadFile(flags, path)
	}
	return nil
}

// nearest returns the flag whose name is most like key. Case, and the choice
// between hyphens and underscores, make no difference.
func nearest(flags *pflag.FlagSet, key string) (best *pflag.Flag, distance int) {
	key = strings.ReplaceAll(strings.ToLower(key), "_", "-")
	flags.VisitAll(func(flag *pflag.Flag) {
		if d := levenshtein.ComputeDistance(key, flag.Name); flag.Name != "help" && (best == nil || d < distance) {
			best, distance = flag, d
		}
	})
	return best, distance
}

func set(flag *pflag.Flag, values []string) error {
	if _, list := flag.Value.(pflag.SliceValue); !list && len(values) != 1 {
		return fmt.Errorf("%s takes one value, not a list", flag.Name)
	}
	for _, value := range values {
		value = strings.TrimSpace(value)
		if word, ok := switches[strings.ToLower(value)]; ok && flag.Value.Type() == "bool" {
			value = word
		}
		if err := flag.Value.Set(value); err != nil {
			if form, ok := forms[flag.Value.Type()]; ok {
				return fmt.Errorf("%s is %s, not %q", flag.Name, form, value)
			}
			return err
		}
	}
	flag.Changed = true
	return nil
}

var switches = map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}

// forms describes the types whose own errors name Go's functions.
var forms = map[string]string{"bool": "true or false", "int": "a whole number", "duration": "a time like 500ms or 10s"}
