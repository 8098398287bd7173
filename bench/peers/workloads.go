package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	paper "github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/bench/peers/internal/load"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

// workload is one comparison.
type workload struct {
	name, group, about string
	data               dataset
	systems            []string
	optional           []string // systems that run only if --systems names them
	clients            int      // 0 stands for --clients
	start              func(*site, workload) ([]load.Op, error)

	rawName string // of raw, a baseline that runs in turn with the systems
	raw     load.Raw
}

// dataset says how a system is loaded. Workloads with equal datasets share the running system.
type dataset struct {
	ycsb    bool
	tenfold bool   // ten times the rows and the cache; each system runs beside itself at the usual size
	scarce  bool   // the cache holds a tenth of the data
	apart   string // keeps the system from workloads that would leave its pages on other nodes
	workers int    // nodes besides a leader that runs no transactions
}

const (
	targetGroup  = "targets"
	scalingGroup = "scaling"
	rawTCP       = "raw-tcp"
	rawDisk      = "raw-disk"
)

// workloads are in the order in which they run.
var workloads = func() (all []workload) {
	const tarn, postgres, embedded = system.Tarn, system.Postgres, system.Embedded
	high := paper.Spec{Locality: 0.8, HotProb: 0.8}
	forms := []string{system.PostgresPipelined, system.PostgresFunction}

	// pair adds a read-only and an updating workload.
	pair := func(suffix, group, about string, spec paper.Spec, w workload) {
		w.group, w.name, w.about, w.start = group, "read"+suffix, about+", read-only", paperClients(spec)
		all = append(all, w)
		spec.UpdateProb = 0.3
		w.name, w.about, w.start = "update"+suffix, about+", updating", paperClients(spec)
		all = append(all, w)
	}
	pair("", targetGroup, "high locality", high, workload{
		systems:  []string{tarn, postgres, system.Etcd, embedded, system.Bbolt, system.Pebble},
		optional: append(forms, system.Embedded3),
	})
	others := workload{
		systems:  []string{tarn, postgres, embedded, system.Bbolt, system.Pebble},
		optional: append(forms, system.Embedded3, system.Etcd),
	}
	alone := others
	alone.clients = 1
	pair("-1-client", "variations", "one client", high, alone)
	pair("-low", "variations", "low locality", paper.Spec{Locality: 0.3, HotProb: 0.2}, others)
	pair("-10x", targetGroup, "ten times the data and pool", high, workload{
		data: dataset{tenfold: true, apart: "10x"}, systems: []string{tarn}, optional: []string{embedded, system.Embedded3},
	})
	pair("-local", targetGroup, "no access leaves its region", paper.Spec{Locality: 1, HotProb: 0.8}, workload{
		data: dataset{apart: "local"}, systems: []string{system.Embedded3, embedded}, optional: []string{tarn},
	})
	all = append(all, workload{
		name: "peer-read", group: targetGroup, about: "one client reads pages from another node's memory",
		systems: []string{system.Trio}, rawName: rawTCP, raw: load.RawRoundTrip,
		start: func(s *site, _ workload) ([]load.Op, error) { return s.counters.PeerReads(s.system), nil },
	}, workload{
		name: "lone-commit", group: targetGroup, about: "one client commits on pages that its node owns",
		systems: []string{system.Trio}, rawName: rawDisk, raw: load.RawCommit,
		start: func(s *site, _ workload) ([]load.Op, error) { return s.counters.LoneCommits(s.system), nil },
	})
	pair("-small-cache", "variations", "data ten times the cache", high, workload{
		data: dataset{scarce: true}, systems: []string{tarn, postgres, embedded, system.Pebble}, optional: []string{system.Embedded3},
	})
	for _, letter := range slices.Sorted(maps.Keys(load.Mixes)) {
		all = append(all, workload{
			name: "ycsb-" + letter, group: "ycsb", about: "YCSB workload " + strings.ToUpper(letter),
			data: dataset{ycsb: true}, systems: others.systems, optional: []string{system.Embedded3, system.Etcd},
			start: func(s *site, w workload) ([]load.Op, error) {
				return s.records.YCSB(s.system, load.Mixes[letter], w.clients)

			},
		})
	}
	for _, nodes := range []int{2, 4, 8, 16, 40} {
		all = append(all, workload{
			name: fmt.Sprint("scale-", nodes), group: scalingGroup, about: fmt.Sprintf("updating on %d nodes, and a leader apart", nodes),
			data: dataset{workers: nodes}, systems: []string{tarn},
			start: paperClients(paper.Spec{Locality: 0.8, HotProb: 0.8, UpdateProb: 0.3, Nodes: nodes}),
		})
	}
	return all
}()

// paperClients runs the paper's workload. Unless the spec gives the nodes, a
// transaction's route is its affinity cluster, so that no cluster is split.
func paperClients(spec paper.Spec) func(*site, workload) ([]load.Op, error) {
	spec.Nodes = cmp.Or(spec.Nodes, paper.Clusters)
	return func(s *site, w workload) ([]load.Op, error) { return s.counters.Paper(s.system, spec, w.clients), nil }
}

// choose returns the named workloads, each with those of the named systems that it can run.
func choose(names, systems []string) (plan []workload, err error) {
	for _, name := range systems {
		if !slices.Contains(system.Names, name) {
			return nil, fmt.Errorf("unknown system %q: choose from %s", name, strings.Join(system.Names, ", "))
		}
	}
	for _, name := range names {
		if !slices.ContainsFunc(workloads, func(w workload) bool { return w.answersTo(name) }) {
			return nil, fmt.Errorf("unknown workload %q: --help lists them", name)
		}
	}
	for _, w := range workloads {
		if len(systems) > 0 {
			w.systems = slices.DeleteFunc(slices.Concat(w.systems, w.optional), func(name string) bool { return !slices.Contains(systems, name) })
		}
		if len(w.systems) > 0 && slices.ContainsFunc(names, w.answersTo) {
			plan = append(plan, w)
		}
	}
	if len(plan) == 0 {
		return nil, fmt.Errorf("none of these workloads runs on %s: --help lists the systems of each", strings.Join(systems, " or "))
	}
	return plan, nil
}

func (w workload) answersTo(name string) bool {
	return name == w.name || name == w.group || name == "all"
}

func describeWorkloads() string {
	var text strings.Builder
	for _, group := range []string{targetGroup, "variations", "ycsb", scalingGroup} {
		fmt.Fprintf(&text, "  %s\n", group)
		for _, w := range workloads {
			if w.group == group {
				fmt.Fprintf(&text, "    %-19s %s (%s)\n", w.name, w.about, strings.Join(w.systems, ", "))
			}
		}
	}
	return text.String()
}
