package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
)

// A page of output is read in one transaction and printed after it, so that a
// slow reader holds no locks.
const (
	scanPageRows = 10_000
	scanPageSize = 8 << 20
)

func scanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scan TABLE",
		Short: "Print rows in the order of their keys",
		Long: `Prints one row a line: the key, a tab and the value. What is not plain text is
quoted as in Go. Each 10,000 rows (or 8 MiB) are one transaction.`,
		Example: `  tarn scan users
  tarn scan users --prefix a --reverse --limit 10 --json`,
		Args: cobra.ExactArgs(1),
	}
	cluster, flags := addConnectionFlags(cmd), cmd.Flags()
	start := flags.String("start", "", "the lowest `KEY`, included")
	end := flags.String("end", "", "the `KEY` above the highest, excluded")
	prefix := flags.String("prefix", "", "only keys that begin with this")
	reverse := flags.Bool("reverse", false, "highest key first")
	limit := flags.Uint64("limit", 0, "most rows to print (default all)")
	asJSON := flags.Bool("json", false, "one object a line: key and value, or key_base64 and value_base64 if not UTF-8")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		db, err := cluster.dial(cmd.Context())
		if err != nil {
			return err
		}
		defer db.Close()
		s := scanner{db: db, table: args[0], left: math.MaxUint64, print: printRow,
			rest: client.Range{Start: []byte(*start), End: []byte(*end), Prefix: []byte(*prefix), Reverse: *reverse}}
		if flags.Changed("limit") {
			s.left = *limit
		}
		if *asJSON {
			s.print = printRowJSON
		}
		for s.left > 0 {
			if err := cluster.within(cmd.Context(), s.readPage); err != nil {
				return err
			}
			if _, err := s.page.WriteTo(cmd.OutOrStdout()); err != nil {
				return err
			}
		}
		return nil
	}
	return cmd
}

// scanner reads a range of rows, a page of output at a time.
type scanner struct {
	db    *client.Client
	table string
	rest  client.Range // what has not been read yet
	left  uint64       // rows until --limit
	print func(out io.Writer, key, value []byte)
	page  bytes.Buffer
}

func (s *scanner) readPage(ctx context.Context) error {
	var (
		rows uint64
		last []byte
		full bool
	)
	err := s.db.View(ctx, func(tx *client.Tx) error {
		rows, full = 0, false // the transaction may be run again
		s.page.Reset()
		table, err := tx.Table(s.table)
		if err != nil {
			return err
		}
		return table.Scan(s.rest, func(key, value []byte) bool {
			s.print(&s.page, key, value)
			rows, last = rows+1, key
			full = rows == min(s.left, scanPageRows) || s.page.Len() >= scanPageSize
			return !full
		})
	})
	if err != nil {
		return err
	}
	s.left -= rows
	switch {
	case !full:
		s.left = 0
	case s.rest.Reverse:
		s.rest.End = last
	default:
		s.rest.Start = append(last, 0) // the next possible key
	}
	return nil
}

func printRow(out io.Writer, key, value []byte) {
	fmt.Fprintf(out, "%s\t%s\n", printable(key), printable(value))
}

func printRowJSON(out io.Writer, key, value []byte) {
	row := map[string]string{}
	for name, data := range map[string][]byte{"key": key, "value": value} {
		if utf8.Valid(data) {
			row[name] = string(data)
		} else {
			row[name+"_base64"] = base64.StdEncoding.EncodeToString(data)
		}
	}
	line, _ := json.Marshal(row) // strings always encode
	fmt.Fprintf(out, "%s\n", line)
}
