package settings

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

const maxFile = 1 << 20

func loadFile(flags *pflag.FlagSet, path string) error {
	root, err := parseFile(path)
	if err != nil || root == nil {
		return err
	}
	lines := map[*pflag.Flag]int{}
	for i := 0; i < len(root.Content); i += 2 {
		key := root.Content[i]
		flag, distance := nearest(flags, key.Value)
		values, plain := scalars(root.Content[i+1])
		switch {
		case distance > 0:
			err = fmt.Errorf("unknown key %q: did you mean %q?", key.Value, flag.Name)
		case flag.Name == FileFlag:
			err = errors.New("one configuration file cannot name another")
		case lines[flag] != 0:
			err = fmt.Errorf("%s was set on line %d already", flag.Name, lines[flag])
		case !plain:
			err = fmt.Errorf("%s takes a plain value, not nested keys", flag.Name)
		case !flag.Changed && len(values) > 0:
			err = set(flag, values)
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", path, key.Line, err)
		}
		lines[flag] = key.Line
	}
	return nil
}

// parseFile returns the file's mapping, or nil if it has only comments. The
// YAML decoder itself copes with byte-order marks, UTF-16 and any line ends.
func parseFile(path string) (root *yaml.Node, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	if len(text) > maxFile {
		return nil, fmt.Errorf("%s is over 1 MiB, so it is no configuration file", path)
	}
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return root, nil
		} else if err != nil {
			return nil, fmt.Errorf("%s: %s; %s", path, strings.TrimPrefix(err.Error(), "yaml: "), remedy(text))
		}
		switch top := document.Content[0]; {
		case top.Tag == "!!null":
		case top.Kind != yaml.MappingNode:
			return nil, fmt.Errorf("%s:%d: this is no setting; %s", path, top.Line, remedy(text))
		case root != nil:
			return nil, fmt.Errorf("%s:%d: a second document begins here; remove the `---` above it", path, top.Line)
		default:
			root = top
		}
	}
}

// remedy guesses at what is wrong with a file that does not parse.
func remedy(text []byte) string {
	switch {
	case !utf8.Valid(text) || bytes.ContainsRune(text, 0):
		return "save the file as UTF-8"
	case bytes.ContainsRune(text, '\u00a0'):
		return "replace its no-break spaces with plain ones"
	case bytes.Contains(text, []byte("```")):
		return "remove the ``` lines"
	}
	return "write lines of the form `key: value`, and indent only list items, with spaces"
}

// scalars flattens a value or a list of values.
func scalars(node *yaml.Node) (values []string, plain bool) {
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		items = node.Content
	}
	for _, item := range items {
		if item.Alias != nil {
			item = item.Alias
		}
		if item.Kind != yaml.ScalarNode {
			return nil, false
		}
		if item.Tag != "!!null" {
			values = append(values, item.Value)
		}
	}
	return values, true
}
