package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/bench/internal/sweep"
	"github.com/tarn-db/tarn/bench/internal/trial"
)

// output is where a bench's results go.
type output struct {
	cmd  *cobra.Command
	json bool   // a line for each run, in place of a table
	dir  string // if set, gets an HTML report and the data as CSV
}

func addOutputFlags(cmd *cobra.Command) *output {
	out := &output{cmd: cmd}
	cmd.Flags().BoolVar(&out.json, "json", false, "print one JSON object for each run")
	cmd.Flags().StringVar(&out.dir, "out", "", "write report.html, data.csv and the charts to `DIR`")
	return out
}

func (out *output) results() io.Writer  { return out.cmd.OutOrStdout() }
func (out *output) progress() io.Writer { return out.cmd.ErrOrStderr() }

// prepare finds out before the runs whether the report can be written.
func (out *output) prepare() error {
	if out.dir == "" {
		return nil
	}
	return report.Prepare(out.dir)
}

// announce prints a result as soon as it is known, if the output is JSON.
func announce[Result any](out *output, r Result) error {
	if !out.json {
		return nil
	}
	return json.NewEncoder(out.results()).Encode(r)
}

// announcing returns a runner that also announces each result.
func (out *output) announcing(run sweep.Runner) sweep.Runner {
	return func(ctx context.Context, s trial.Settings) (trial.Result, error) {
		r, err := run(ctx, s)
		if err != nil {
			return r, err
		}
		return r, announce(out, r)
	}
}

// finish prints the summary and the table of the first section, unless the
// output is JSON, and writes the report.
func (out *output) finish(r *report.Report) (err error) {
	if !out.json {
		_, err = fmt.Fprintf(out.results(), "%s\n\n", r.Summary)
		err = errors.Join(err, r.Sections[0].Table.Print(out.results()))
	}
	return errors.Join(err, out.write(r))
}

func (out *output) write(r *report.Report) error {
	if out.dir == "" {
		return nil
	}
	return r.Write(out.dir)
}

func fact[Value int | uint64 | string | time.Duration](name string, value Value) report.Fact {
	return report.Fact{Name: name, Value: fmt.Sprint(value)}
}

// fixed rounds a value for a table.
func fixed(value float64, decimals int) string { return strconv.FormatFloat(value, 'f', decimals, 64) }

func percent(share float64, decimals int) string { return fixed(100*share, decimals) + "%" }
