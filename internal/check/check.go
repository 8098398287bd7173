// Package check verifies, offline, everything that is stored in a volume's pages.
package check

import (
	"github.com/tarn-db/tarn/internal/blob"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
)

// Report is what a check found. The volume is sound if there are no problems.
type Report struct {
	Tables      int      `json:"tables"`
	Rows        uint64   `json:"rows"`
	RecordFiles int      `json:"record_files"`
	Blobs       int      `json:"blobs"`
	UsedPages   uint64   `json:"used_pages"`
	FreePages   uint64   `json:"free_pages"`
	Problems    []string `json:"problems"`
}

// Run reads every page in use. Progress may be nil.
func Run(source space.Source, pages page.ID, pageSize int, progress func(done, total int64)) Report {
	audit := space.NewAudit(source, pages, pageSize, progress)
	tables := table.Check(audit)
	r := Report{Tables: tables.Tables, Rows: tables.Rows}
	r.RecordFiles = record.Check(audit, tables.SystemRows)
	r.Blobs = blob.Check(audit, tables.SystemRows)
	tables.Finish()
	r.UsedPages, r.Problems = audit.Finish()
	r.FreePages = uint64(pages) - min(r.UsedPages, uint64(pages))
	return r
}
