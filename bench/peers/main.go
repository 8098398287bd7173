// Peers measures Tarn beside PostgreSQL, etcd, bbolt and Pebble.
// docs/performance.md describes the workloads and each system's form.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

const usage = `Peers starts each system on loopback in a temporary directory, loads it, runs the
systems in turn for several rounds, checks their data, and prints medians.

Examples:
  go run .                                   every workload that has a target
  go run . --workloads ycsb --json
  go run . --workloads update --systems tarn --profile /tmp/profiles

Flags:
%s
Workloads, by group:
%s`

// options are the command's flags.
type options struct {
	workloads, systems []string
	rounds             int
	seconds, warmUp    float64
	rows, records      int
	clients            int
	connections        int
	profileDir         string
	json               bool
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, os.Args[1:], os.Stdout, os.Stderr); err != nil && !errors.Is(err, pflag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, results, progress io.Writer) error {
	if len(args) > 0 && args[0] == system.NodeCommand {
		return system.RunNode(ctx, args[1:], progress)
	}
	o, err := parse(args, results)
	if err != nil {
		return err
	}
	plan, err := choose(o.workloads, o.systems)
	if err != nil {
		return err
	}
	l, err := newLab(o, progress)
	if err != nil {
		return err
	}
	measured, err := l.runAll(ctx, plan)
	if err = errors.Join(err, l.close()); ctx.Err() != nil {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	if o.json {
		return printJSON(results, measured)
	}
	return printTables(results, measured)
}

func parse(args []string, help io.Writer) (o options, err error) {
	flags := pflag.NewFlagSet("peers", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.Usage = func() { fmt.Fprintf(help, usage, flags.FlagUsages(), describeWorkloads()) }
	flags.StringSliceVar(&o.workloads, "workloads", []string{targetGroup}, "workloads or groups of them, or all")
	flags.StringSliceVar(&o.systems, "systems", nil, "of "+strings.Join(system.Names, ", ")+" (default: each workload's own)")
	flags.IntVar(&o.rounds, "rounds", 3, "timed runs of each system on each workload")
	flags.Float64Var(&o.seconds, "seconds", 2, "the length of a run")
	flags.Float64Var(&o.warmUp, "warmup", 6, "seconds that each system runs a workload before the first round")
	flags.IntVar(&o.rows, "rows", 1_638_400, "rows of the paper's workload")
	flags.IntVar(&o.records, "records", 100_000, "records of YCSB")
	flags.IntVar(&o.clients, "clients", 64, "operations in flight")
	flags.IntVar(&o.connections, "postgres-connections", 4, "connections that PostgreSQL's clients share")
	flags.StringVar(&o.profileDir, "profile", "", "write CPU profiles of Tarn to `DIR`, from one more run that is not timed")
	flags.BoolVar(&o.json, "json", false, "print one object a line")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	// Fewer rows would fit the pool of the trio's reader.
	const minRows, maxRows, maxSeconds, maxClients = 80_000, 10_000_000, 3600, 10_000
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; name workloads with --workloads", flags.Arg(0))
	case o.rounds < 1:
		return o, errors.New("--rounds must be at least 1")
	case !(o.seconds >= 0.01 && o.seconds <= maxSeconds && o.warmUp >= 0 && o.warmUp <= maxSeconds):
		return o, fmt.Errorf("--seconds must be from 0.01 to %d, and --warmup from 0 to %[1]d", maxSeconds)
	case o.rows < minRows || o.rows > maxRows:
		return o, fmt.Errorf("--rows must be from %d to %d", minRows, maxRows)
	case o.records < 100 || o.records > maxRows/10:
		return o, fmt.Errorf("--records must be from 100 to %d", maxRows/10)
	case o.clients < 1 || o.clients > maxClients:
		return o, fmt.Errorf("--clients must be from 1 to %d", maxClients)
	case o.connections < 1 || o.connections > system.MaxConnections:
		return o, fmt.Errorf("--postgres-connections must be from 1 to %d", system.MaxConnections)
	}
	return o, nil
}

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }
