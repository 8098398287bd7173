package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench"
)

func init() { register(benchCommand) }

var benches []func() *cobra.Command

// registerBench adds a subcommand of bench. Each one's file calls it from init.
func registerBench(command func() *cobra.Command) { benches = append(benches, command) }

func benchCommand() *cobra.Command {
	var o bench.Options
	var lockCaching bool
	var saveTrace string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Compare replacement policies on a temporary cluster",
		Long: `Compare replacement policies on a temporary cluster in this process, with real
sockets, Raft and a volume under $TMPDIR. Each run ends by checking the data
against the updates that were acknowledged.

Flags of type strings, ints and floats take lists, and every combination is run.`,
		Example: `  tarn bench
  tarn bench --policy 1-dpl,adaptive --frames 256,512,1024 --out report
  tarn bench --trace disk.csv.gz --nodes 1 --frames 10000 --policy lru,adaptive`,
		Args: cobra.NoArgs,
	}
	output := addOutputFlags(cmd)
	f := cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&o.Policies, "policy", nil, "lru, dpl, lpl, 1-lru, 1-dpl or adaptive (default the first five)")
	f.StringSliceVar(&o.Coherencies, "coherency", nil, "aries-sd or ro-aries (default ro-aries)")
	f.StringSliceVar(&o.Workloads, "workload", nil, "affinity, uneven, moving or scans (default affinity)")
	f.IntSliceVar(&o.Nodes, "nodes", nil, "nodes in the cluster (default 8)")
	f.IntSliceVar(&o.Frames, "frames", nil, "frames in each node's pool (default 512)")
	f.IntSliceVar(&o.Pages, "pages", nil, "pages of data (default 8192)")
	f.Float64SliceVar(&o.Locality, "locality", nil, "share of accesses to the node's own region, as `floats` (default 0.8)")
	f.Float64SliceVar(&o.HotProb, "hot-prob", nil, "share of accesses to a region's hot fifth, as `floats` (default 0.8)")
	f.Float64SliceVar(&o.UpdateProb, "update-prob", nil, "share of accesses that update, as `floats` (default 0.3)")
	for _, name := range []string{"locality", "hot-prob", "update-prob"} {
		cmd.Flag(name).DefValue = "" // or the help would add "(default [])"
	}
	f.IntSliceVar(&o.Clients, "clients", nil, "transactions in flight over all nodes (default 400; for a trace, one a node)")
	f.IntSliceVar(&o.Warmup, "warmup", nil, "transactions not counted (default until disk I/O and messages settle)")
	f.IntSliceVar(&o.Txns, "txns", nil, "transactions counted (default 4000)")
	f.IntSliceVar(&o.Seeds, "seed", nil, "seed of the workload (default 1)")
	f.StringVar(&o.Disk, "disk", "real", "real (a file with direct I/O), paper (16 slow disks) or memory")
	f.BoolVar(&lockCaching, "lock-caching", true, "let nodes keep leases between transactions")
	f.StringVar(&o.Trace, "trace", "", "replay `FILE` whole and from cold; it may be gzip, bzip2 or zstd")
	f.StringVar(&o.TraceFormat, "trace-format", "", "pages, arc, cloudphysics, msr, systor, spc, tencent, alibaba, blkparse, fio or tarn (default detected)")
	f.StringVar(&o.Route, "route", "auto", "send a trace's requests to nodes by volume or by range")
	f.StringVar(&saveTrace, "save-trace", "", "write the workload's counted transactions to a new `FILE`, and run nothing")
	cluster := addConnectionFlags(cmd)
	addr := cmd.Flag("addr") // only an explicit one counts, so that no cluster is loaded by accident
	addr.Usage, addr.DefValue = "drive the running cluster at `HOST:PORT[,...]` instead, in a temporary table", "[]"

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		o.DisableLockCaching = !lockCaching
		if err := checkBenchFlags(cmd); err != nil {
			return usageError(cmd, err)
		}
		if addr.Changed {
			if o.Addrs, o.TLS, o.Timeout = cluster.addrs, cluster.tls, cluster.timeout; len(o.Addrs) == 0 {
				return usageError(cmd, errors.New("--addr is empty"))
			}
		}
		if saveTrace != "" {
			return bench.SaveTrace(o, saveTrace)
		}
		return bench.Compare(cmd.Context(), o, output())
	}
	for _, sub := range benches {
		cmd.AddCommand(sub())
	}
	return cmd
}

// checkBenchFlags refuses a flag that would have no effect.
func checkBenchFlags(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	for _, mode := range []struct {
		flag       string
		needs, not []string
	}{
		{"trace", []string{"trace-format", "route"}, []string{"workload", "pages", "hot-prob", "update-prob", "txns", "save-trace"}},
		{"addr", []string{"tls", "timeout"}, []string{"policy", "coherency", "nodes", "frames", "disk", "lock-caching", "trace", "save-trace"}},
		{"save-trace", nil, []string{"out", "json"}},
	} {
		if given(mode.flag) && cmd.Flag(mode.flag).Value.String() == "" {
			return fmt.Errorf("--%s is empty", mode.flag)
		}
		for _, flag := range mode.needs {
			if given(flag) && !given(mode.flag) {
				return fmt.Errorf("--%s needs --%s", flag, mode.flag)
			}
		}
		for _, flag := range mode.not {
			if given(flag) && given(mode.flag) {
				return fmt.Errorf("--%s has no effect with --%s", flag, mode.flag)
			}
		}
	}
	return nil
}

// addOutputFlags adds --json and --out. Call the result once they are parsed.
func addOutputFlags(cmd *cobra.Command) func() bench.Output {
	var out bench.Output
	cmd.Flags().BoolVar(&out.JSON, "json", false, "print one JSON object for each run")
	cmd.Flags().StringVar(&out.Dir, "out", "", "write report.html, data.csv and the charts to `DIR`")
	return func() bench.Output {
		out.Results, out.Progress = cmd.OutOrStdout(), cmd.ErrOrStderr()
		return out
	}
}
