// Package metrics shows a client's row cache to Prometheus. It is apart from
// package client so that other programs do not link Prometheus.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/tarn-db/tarn/client"
)

// NewCollector returns the tarn_row_cache_* metrics of c. To register those of
// several clients, tell them apart with prometheus.WrapRegistererWith.
func NewCollector(c *client.Client) prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		emit := func(name, help string, kind prometheus.ValueType, value float64) {
			out <- prometheus.MustNewConstMetric(prometheus.NewDesc("tarn_row_cache_"+name, help, nil, nil), kind, value)
		}
		count := func(name, help string, value uint64) {
			emit(name+"_total", help, prometheus.CounterValue, float64(value))
		}
		stats := c.RowCacheStats()
		count("hits", "Reads that used a cached row.", stats.Hits)
		count("misses", "Reads that fetched the row from a node.", stats.Misses)
		count("aborts", "Transactions run again after a stale row or a deadlock.", stats.Aborts)
		count("invalidations", "Rows dropped because they may have changed.", stats.Invalidations)
		count("revalidations", "Times that the cache was checked after missing reports.", stats.Revalidations)
		count("revalidation_bytes", "Bytes sent and received to revalidate.", stats.RevalidationBytes)
		count("messages", "Messages sent and received for transactions, reports and recalls.", stats.Messages)
		emit("age_seconds", "How far behind the cluster the cache may be.", prometheus.GaugeValue, stats.Age.Seconds())
	})
}
