package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// output is where a command reports, for people or with --json for programs.
type output struct {
	cmd  *cobra.Command
	json bool
}

func addOutputFlag(cmd *cobra.Command) *output {
	o := &output{cmd: cmd}
	cmd.Flags().BoolVar(&o.json, "json", false, "print JSON")
	return o
}

// show prints one result.
func show[T any](o *output, result T, forPeople func(io.Writer, T)) error {
	if o.json {
		return json.NewEncoder(o.cmd.OutOrStdout()).Encode(result)
	}
	forPeople(o.cmd.OutOrStdout(), result)
	return nil
}

// showRows prints a JSON object for each row, or else a table. Tabs part the
// columns of the header and of each line.
func showRows[Row any](o *output, header string, rows []Row, line func(Row) string) error {
	if o.json {
		for _, row := range rows {
			if err := json.NewEncoder(o.cmd.OutOrStdout()).Encode(row); err != nil {
				return err
			}
		}
		return nil
	}
	table := tabwriter.NewWriter(o.cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, header)
	for _, row := range rows {
		fmt.Fprintln(table, line(row))
	}
	return table.Flush()
}

// printable quotes data that could pass for more than one field, or command a terminal.
func printable(data []byte) string {
	text := string(data)
	if !utf8.Valid(data) || strings.HasPrefix(text, `"`) || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsGraphic(r) }) {
		return strconv.Quote(text)
	}
	return text
}
