package bench

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/trial"
)

// compareOptions are the flags of `tarn bench` itself. Every combination of the
// values in the lists is run. An empty list stands for the default.
type compareOptions struct {
	policies, coherencies, workloads []string
	nodes, frames, pages             []int
	locality, hotProb, updateProb    []float64
	clients, warmup, txns, seeds     []int

	disk        trial.Disk
	lockCaching bool

	trace, traceFormat string
	route              trial.Route
	saveTrace          string

	addrs   []string
	tls     string
	timeout time.Duration
}

func compareCommand() *cobra.Command {
	var o compareOptions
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
	out := addOutputFlags(cmd)
	o.addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := o.checkFlags(cmd); err != nil {
			return cmd.FlagErrorFunc()(cmd, err)
		}
		return o.run(cmd.Context(), out)
	}
	return cmd
}

func (o *compareOptions) addFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&o.policies, "policy", nil, "lru, dpl, lpl, 1-lru, 1-dpl or adaptive (default the first five)")
	f.StringSliceVar(&o.coherencies, "coherency", nil, "aries-sd or ro-aries (default ro-aries)")
	f.StringSliceVar(&o.workloads, "workload", nil, "affinity, uneven, moving or scans (default affinity)")
	f.IntSliceVar(&o.nodes, "nodes", nil, "nodes in the cluster (default 8)")
	f.IntSliceVar(&o.frames, "frames", nil, "frames in each node's pool (default 512)")
	f.IntSliceVar(&o.pages, "pages", nil, "pages of data (default 8192)")
	f.Float64SliceVar(&o.locality, "locality", nil, "share of accesses to the node's own region, as `floats` (default 0.8)")
	f.Float64SliceVar(&o.hotProb, "hot-prob", nil, "share of accesses to a region's hot fifth, as `floats` (default 0.8)")
	f.Float64SliceVar(&o.updateProb, "update-prob", nil, "share of accesses that update, as `floats` (default 0.3)")
	for _, name := range []string{"locality", "hot-prob", "update-prob"} {
		cmd.Flag(name).DefValue = "" // or the help would add "(default [])"
	}
	f.IntSliceVar(&o.clients, "clients", nil, "transactions in flight over all nodes (default 400; for a trace, one a node)")
	f.IntSliceVar(&o.warmup, "warmup", nil, "transactions not counted (default until disk I/O and messages settle)")
	f.IntSliceVar(&o.txns, "txns", nil, "transactions counted (default 4000)")
	f.IntSliceVar(&o.seeds, "seed", nil, "seed of the workload (default 1)")
	f.StringVar((*string)(&o.disk), "disk", "real", "real (a file with direct I/O), paper (16 slow disks) or memory")
	f.BoolVar(&o.lockCaching, "lock-caching", true, "let nodes keep leases between transactions")
	f.StringVar(&o.trace, "trace", "", "replay `FILE` whole and from cold; it may be gzip, bzip2 or zstd")
	f.StringVar(&o.traceFormat, "trace-format", "", "pages, arc, cloudphysics, msr, systor, spc, tencent, alibaba, blkparse, fio or tarn (default detected)")
	f.StringVar((*string)(&o.route), "route", "auto", "send a trace's requests to nodes by volume or by range")
	f.StringVar(&o.saveTrace, "save-trace", "", "write --txns transactions of the workload to a new `FILE`, and run nothing")
	// TARN_ADDR does not count here, so that no cluster is loaded by accident.
	f.StringSliceVar(&o.addrs, "addr", nil, "drive the running cluster at `HOST:PORT[,...]` instead, in a temporary table")
	f.StringVar(&o.tls, "tls", os.Getenv("TARN_TLS"), "`DIR` with a certificate from 'tarn certs' (or set TARN_TLS)")
	f.DurationVar(&o.timeout, "timeout", 5*time.Second, "how long to wait for the cluster")
}

// modes are the flags that change what the command does.
var modes = []struct {
	flag     string
	enables  []string // flags that mean nothing without it
	excludes []string // flags that mean nothing with it
}{
	{
		flag:     "trace",
		enables:  []string{"trace-format", "route"},
		excludes: []string{"workload", "pages", "hot-prob", "update-prob", "txns", "save-trace"},
	},
	{
		flag:     "addr",
		enables:  []string{"tls", "timeout"},
		excludes: []string{"policy", "coherency", "nodes", "frames", "disk", "lock-caching", "trace", "save-trace"},
	},
	{flag: "save-trace", excludes: []string{"out", "json"}},
}

// checkFlags refuses a flag that would have no effect.
func (o *compareOptions) checkFlags(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	switch {
	case given("trace") && o.trace == "":
		return errors.New("--trace is empty")
	case given("save-trace") && o.saveTrace == "":
		return errors.New("--save-trace is empty")
	case given("addr") && len(o.addrs) == 0:
		return errors.New("--addr is empty")
	case o.timeout <= 0:
		return errors.New("--timeout must be positive, such as 5s")
	}
	for _, mode := range modes {
		for _, flag := range mode.enables {
			if given(flag) && !given(mode.flag) {
				return fmt.Errorf("--%s needs --%s", flag, mode.flag)
			}
		}
		for _, flag := range mode.excludes {
			if given(flag) && given(mode.flag) {
				return fmt.Errorf("--%s has no effect with --%s", flag, mode.flag)
			}
		}
	}
	return nil
}
