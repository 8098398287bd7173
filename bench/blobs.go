package bench

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/tarn-db/tarn/bench/internal/blobs"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/size"
)

// BlobOptions describe a run of Blobs. A zero field takes its default.
type BlobOptions struct {
	Sizes    []int64
	Rounds   int
	PoolSize int64 // the node's
}

// Blobs compares reads of blobs with and without the client's cache, on a
// temporary node: misses and hits at each size, and mixes of them at the largest.
func Blobs(ctx context.Context, o BlobOptions, out Output) (err error) {
	if o.Sizes = slices.Sorted(slices.Values(o.Sizes)); len(o.Sizes) == 0 {
		o.Sizes = []int64{1e6, 10e6, 25e6, 50e6}
	}
	o.Rounds, o.PoolSize = cmp.Or(o.Rounds, 5), cmp.Or(o.PoolSize, host.DefaultPoolSize)
	largest := slices.Max(o.Sizes)
	if o.Sizes[0] < 1 || largest > blobs.MaxSize || o.Rounds < 1 {
		return fmt.Errorf("sizes run from 1 byte to %s, and rounds from 1", size.Format(blobs.MaxSize))
	}
	if err := out.prepare(); err != nil {
		return err
	}
	var lab blobs.Lab
	defer func() { err = errors.Join(err, lab.Close()) }()
	if err := lab.Open(ctx, o.PoolSize); err != nil {
		return err
	}
	results, err := o.measure(ctx, &lab, out)
	if err != nil {
		return err
	}
	page := o.report(results)
	return out.finish(page.Sections[0].Table, page)
}

func (o BlobOptions) measure(ctx context.Context, lab *blobs.Lab, out Output) (results []blobs.Result, err error) {
	bar := progress.New(out.Progress, "reading", int64(2*len(o.Sizes)+blobs.Batch-1))
	defer bar.Close()
	for i, blobSize := range o.Sizes {
		if err := lab.Load(ctx, blobSize); err != nil {
			return nil, err
		}
		stride := blobs.Batch
		if i == len(o.Sizes)-1 {
			stride = 1
		}
		for hits := 0; hits <= blobs.Batch; hits += stride {
			r, err := lab.Measure(ctx, hits, o.Rounds)
			if err == nil && out.JSON {
				err = json.NewEncoder(out.Results).Encode(r)
			}
			if err != nil {
				return nil, err
			}
			results = append(results, r)
			bar.Add(1)
		}
	}
	return results, nil
}

func (o BlobOptions) report(results []blobs.Result) *report.Report {
	table := report.Table{Header: []string{"MB", "hits", "uncached ms", "cached ms", "ratio", "network bytes"}}
	data := report.Table{Header: []string{"size", "hit_ratio", "uncached_ms", "cached_ms", "ratio", "network_bytes"}}
	bySize := report.Chart{Title: "Time by size", XLabel: "MB", YLabel: "ms"}
	byHits := report.Chart{Title: "Time by hit ratio, at the largest size", XLabel: "hits", YLabel: "ms"}
	for _, r := range results {
		mb, hits := fmt.Sprint(float64(r.Size)/1e6), fmt.Sprintf("%.0f%%", 100*r.HitRatio)
		table.Add(mb, hits, fmt.Sprintf("%.1f", r.UncachedMs), fmt.Sprintf("%.1f", r.CachedMs), fmt.Sprintf("%.2f", r.Ratio), fmt.Sprint(r.NetworkBytes))
		data.Add(fmt.Sprint(r.Size), fmt.Sprint(r.HitRatio), fmt.Sprint(r.UncachedMs), fmt.Sprint(r.CachedMs), fmt.Sprint(r.Ratio), fmt.Sprint(r.NetworkBytes))
		switch r.HitRatio {
		case 0:
			bySize.Add("uncached", mb, r.UncachedMs)
			bySize.Add("miss", mb, r.CachedMs)
		case 1:
			bySize.Add("hit", mb, r.CachedMs)
		}
		if r.Size == slices.Max(o.Sizes) {
			byHits.Add("uncached", hits, r.UncachedMs)
			byHits.Add("cached", hits, r.CachedMs)
		}
	}
	return &report.Report{
		Title: "Caching large objects",
		Summary: "Reads of a blob into memory over loopback, alternately without and with the client's cache. Each miss also evicts a copy.\n" +
			"At 50 MB, Lee and Kang found ratios of 0.12 for a hit and 1.07 for a miss.",
		Settings: []report.Fact{{Name: "Rounds", Value: fmt.Sprint(o.Rounds)}, {Name: "Node's pool", Value: size.Format(o.PoolSize)}},
		Sections: []report.Section{{Title: "Results", Table: table, Charts: []report.Chart{bySize, byHits}}},
		Data:     data,
	}
}
