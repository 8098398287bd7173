// Package storetest gives tests of tables, records and backups a cluster whose size is counted in pages.
package storetest

import (
	"cmp"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/volume"
)

// Options describe a cluster. Zero means one node, and ample space in small pages.
type Options struct{ Nodes, Pages, PageSize, Frames int }

// Cluster is a cluster in the test's process.
type Cluster struct {
	*clustertest.Cluster
	Geometry volume.Geometry
	t        testing.TB
}

// Start returns once the nodes serve.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	pageSize := cmp.Or(o.PageSize, page.MinSize)
	format := volume.FormatOptions{PageSize: pageSize, Slots: 10, LogSize: int64(1024 * pageSize), Batch: 32}
	size := volume.SizeFor(cmp.Or(o.Pages, 8*space.ExtentPages), format)
	geometry, err := volume.Plan(size, format)
	clustertest.Must(t, err)
	c := clustertest.New(t, clustertest.Options{
		Format:    host.FormatOptions{FormatOptions: format, Size: size},
		Configure: func(_ int, c *host.Config) { c.PoolSize = int64(cmp.Or(o.Frames, 1024) * pageSize) },
	})
	for i := range max(o.Nodes, 1) {
		c.Configs = append(c.Configs, c.Config(i))
	}
	c.Nodes, err = host.StartAll(clustertest.Context(t), c.Configs)
	clustertest.Must(t, err)
	return &Cluster{c, geometry, t}
}

// Run returns the way into a node's transactions.
func (c *Cluster) Run(node int) table.Runner { return c.Nodes[node].Run }

// Records returns a node's record files.
func (c *Cluster) Records(node int) *record.Directory { return c.Nodes[node].Records() }

// Update runs a transaction that must succeed.
func (c *Cluster) Update(node int, fn func(*table.Tx) error) {
	c.t.Helper()
	clustertest.Must(c.t, c.Run(node)(c.t.Context(), true, fn))
}

// View runs a read-only transaction that must succeed.
func (c *Cluster) View(node int, fn func(*table.Tx) error) {
	c.t.Helper()
	clustertest.Must(c.t, c.Run(node)(c.t.Context(), false, fn))
}

// UsedPages counts the pages in use.
func (c *Cluster) UsedPages() (n uint64) {
	c.t.Helper()
	c.View(0, func(tx *table.Tx) (err error) {
		n, err = tx.Space().UsedPages()
		return err
	})
	return n
}

// Check closes the nodes, and fails the test unless the volume is sound.
func (c *Cluster) Check() host.Report {
	c.t.Helper()
	clustertest.Must(c.t, host.CloseAll(c.Nodes))
	report, err := host.Check(c.t.Context(), c.Volume, nil)
	clustertest.Must(c.t, cmp.Or(err, report.Err()))
	return report
}
