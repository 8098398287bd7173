package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench"
)

func init() {
	registerBench(benchClientsCommand)
	registerBench(benchReconnectCommand)
}

func benchClientsCommand() *cobra.Command {
	var o bench.ClientOptions
	cmd := &cobra.Command{
		Use:   "clients",
		Short: "Compare the protocols for transactions over a client's row cache",
		Long: `Compare the protocols for transactions over a client's row cache, on a temporary
cluster. Every combination of the lists is run, and its data checked afterwards.`,
		Example: `  tarn bench clients --workload hotcold
  tarn bench clients --clients 5,15,25 --delay 1ms --bandwidth 100 --out report`,
		Args: cobra.NoArgs,
	}
	output, f := addOutputFlags(cmd), cmd.Flags()
	f.StringSliceVar(&o.Protocols, "protocol", []string{"dl", "c2pl", "aocc", "o2pl"}, "protocols to compare")
	f.StringSliceVar(&o.Workloads, "workload", []string{"uniform"}, "uniform, highcon or hotcold")
	f.IntSliceVar(&o.Clients, "clients", []int{15}, "clients, each with its own cache and one transaction at a time")
	f.Float64SliceVar(&o.UpdateProb, "update-prob", []float64{0.2}, "share of the rows read that are updated, as `floats`")
	f.IntVar(&o.Txns, "txns", 3000, "transactions counted")
	f.DurationVar(&o.Interval, "interval", 100*time.Millisecond, "time between invalidation reports")
	addCacheSetupFlags(cmd, &o.CacheSetup)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return bench.Clients(cmd.Context(), o, output()) }
	return cmd
}

func benchReconnectCommand() *cobra.Command {
	var o bench.ReconnectOptions
	cmd := &cobra.Command{
		Use:   "reconnect",
		Short: "Compare the ways to revalidate a client's row cache after an absence",
		Example: `  tarn bench reconnect
  tarn bench reconnect --updates 35,350,3500 --out report`,
		Args: cobra.NoArgs,
	}
	output, f := addOutputFlags(cmd), cmd.Flags()
	f.StringSliceVar(&o.Schemes, "scheme", []string{"scc", "sgc", "2pcv", "1pcv", "bcv", "auto"}, "schemes to compare")
	f.IntVar(&o.Rows, "rows", 100_000, "rows in the table")
	f.IntVar(&o.CacheRows, "cache-rows", 5000, "rows that each client caches, drawn at random")
	f.IntVar(&o.GroupSize, "group-size", 100, "rows in a group, at most 256")
	f.IntVar(&o.Clients, "clients", 3, "clients for each scheme")
	f.IntSliceVar(&o.Updates, "updates", []int{35}, "rows updated during an absence")
	f.IntVar(&o.Absences, "absences", 5, "absences to average over")
	addCacheSetupFlags(cmd, &o.CacheSetup)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return bench.Reconnect(cmd.Context(), o, output()) }
	return cmd
}

func addCacheSetupFlags(cmd *cobra.Command, s *bench.CacheSetup) {
	f := cmd.Flags()
	f.SortFlags = false
	f.IntVar(&s.Nodes, "nodes", 1, "nodes, over which the clients are spread")
	f.IntVar(&s.RowSize, "row-size", 256, "bytes in a row")
	f.DurationVar(&s.Delay, "delay", 0, "one-way delay between clients and nodes")
	f.Float64Var(&s.Mbits, "bandwidth", 0, "Mbit/s that all clients share (default no limit)")
	f.Uint64Var(&s.Seed, "seed", 1, "seed of the workload")
}
