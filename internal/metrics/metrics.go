// Package metrics shows one node to Prometheus. docs/metrics.md lists the series.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tarn-db/tarn/internal/admin"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/wire"
)

// Reading is all that a scrape shows. Taking one needs no I/O.
type Reading struct {
	Node       admin.Node
	Volume     admin.Volume
	View       wire.View
	Stats      stats.Snapshot
	Generation uint32

	LiveVoters, DownVoters int
	Rejoins, Overflows     uint64
}

// Handler serves the readings, and those of the Go runtime and the process.
// Each node has a registry of its own, so many fit in one process.
func Handler(read func() Reading) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(read), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

type collector func() Reading

// Describe promises nothing, because the labels follow the cluster's settings.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	r := c()
	s := scrape{out, prometheus.Labels{"policy": r.Node.Policy, "coherency": r.View.Settings.Coherency.String()}}
	s.work(r.Stats)
	s.health(r)
}

func (s scrape) work(snapshot stats.Snapshot) {
	n := snapshot.Counts
	s.counter("local_hits", "Accesses served from this node's pool.").set(n[stats.LocalHits])
	s.counter("remote_hits", "Accesses served from another node's pool.").set(n[stats.RemoteHits])
	s.counter("misses", "Accesses served from the disk.").set(n[stats.Misses])
	s.counter("disk_reads", "Data pages read from the volume.").set(n[stats.DiskReads])
	s.counter("disk_writes", "Data pages written to the volume, without log and double-write traffic.").set(n[stats.DiskWrites])
	s.counter("victims", "Pages evicted. A dirty one had to be written first.", "state").
		set(n[stats.CleanVictims], "clean").set(n[stats.DirtyVictims], "dirty")
	s.counter("page_transfers", "Pages moved between this node's memory and another's.", "direction").
		set(n[stats.PagesSent], "sent").set(n[stats.PagesReceived], "received")
	s.counter("handovers", "Times that this node gave a page's ownership to another.").set(n[stats.HandOvers])
	s.counter("lease_recalls", "Page leases recalled from this node.").set(n[stats.Recalls])
	s.counter("page_rebuilds", "Pages rebuilt from the logs.").set(n[stats.Rebuilds])
	s.counter("commits", "Transactions committed.").set(n[stats.Commits])
	s.counter("aborts", "Attempts at a transaction that were aborted.").set(n[stats.Aborts])
	s.counter("unknown_commits", "Commits whose outcome this node could not tell.").set(n[stats.UnknownCommits])
	s.counter("log_flushes", "Groups of commits flushed to the log.").set(n[stats.LogFlushes])
	s.counter("log_bytes", "Bytes written to the log.").set(n[stats.LogBytes])
	s.counter("checkpoints", "Checkpoints written.").set(n[stats.Checkpoints])
	s.counter("messages", "Protocol messages sent.").set(n[stats.Messages])
	s.counter("raft_entries", "Raft entries proposed as leader.").set(n[stats.RaftEntries])
	s.counter("expulsions", "Members expelled as leader.").set(n[stats.Expulsions])
	s.counter("recoveries", "Recoveries of other members that this node carried out.").set(n[stats.Recoveries])

	waits := s.counter("waits", "Times that a transaction waited.", "cause")
	waited := s.counter("wait_seconds", "Time that transactions spent waiting.", "cause")
	for cause := range stats.Causes {
		waits.set(snapshot.Waits[cause], cause.String())
		waited.setFloat(snapshot.WaitTime[cause].Seconds(), cause.String())
	}
}

func (s scrape) health(r Reading) {
	node, pool := r.Node, r.Node.Pool
	s.gauge("info", "Always 1.", "node", "volume").set(1, node.Name, r.Volume.UUID)
	s.gauge("serving", "1 if this node runs transactions now.").setFlag(node.State == admin.Serving)
	s.gauge("leader", "1 if this node leads the lock manager.").setFlag(node.Leader)
	s.gauge("voter", "1 if this node votes in Raft.").setFlag(node.Voter)
	s.gauge("voters", "Raft's voters. Only a voter knows them.", "state").set(uint64(r.LiveVoters), "live").set(uint64(r.DownVoters), "down")
	s.gauge("raft_applied_index", "The last Raft entry applied here.").set(node.RaftIndex)
	s.gauge("generation", "The number of cold starts that the volume has seen.").set(uint64(r.Generation))
	s.counter("rejoins", "Times that this node dropped its state and joined again.").set(r.Rejoins)
	s.counter("dropped_messages", "Messages dropped because a peer's queue was full.").set(r.Overflows)
	s.gauge("pool_frames", "Frames of the buffer pool.", "state").
		set(uint64(pool.Frames-pool.Used), "free").set(uint64(max(pool.Used-pool.Dirty, 0)), "clean").set(uint64(pool.Dirty), "dirty")
	s.gauge("volume_pages", "Pages on the volume.").set(r.Volume.Pages)
	s.gauge("volume_used_pages", "Pages in use, as last counted.").set(r.Volume.UsedPages)
	s.gauge("damaged_superblocks", "Copies of the superblock that cannot be read.").set(uint64(r.Volume.DamagedSuperblocks))
	s.gauge("exiled_pages", "Pages quarantined in spare blocks.").set(uint64(r.View.Exiles))

	var slots [wire.Quarantined + 1]uint64
	for _, slot := range r.View.Slots {
		slots[slot.State]++
	}
	bySlotState := s.gauge("slots", "Slots of the volume. A live one is a member.", "state")
	for state, n := range slots {
		bySlotState.set(n, wire.SlotState(state).String())
	}
	if expiry := node.CertificateExpiry; !expiry.IsZero() {
		s.gauge("certificate_expiry_timestamp_seconds", "When this node's certificate runs out.").setFloat(float64(expiry.Unix()))
	}
}

// scrape emits series that all carry the same labels.
type scrape struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

type family struct {
	out  chan<- prometheus.Metric
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func (s scrape) counter(name, help string, labels ...string) family {
	return family{s.out, prometheus.NewDesc("tarn_"+name+"_total", help, labels, s.labels), prometheus.CounterValue}
}

func (s scrape) gauge(name, help string, labels ...string) family {
	return family{s.out, prometheus.NewDesc("tarn_"+name, help, labels, s.labels), prometheus.GaugeValue}
}

func (f family) set(value uint64, labels ...string) family {
	f.setFloat(float64(value), labels...)
	return f
}

func (f family) setFloat(value float64, labels ...string) {
	f.out <- prometheus.MustNewConstMetric(f.desc, f.kind, value, labels...)
}

func (f family) setFlag(on bool) {
	if on {
		f.set(1)
	} else {
		f.set(0)
	}
}
