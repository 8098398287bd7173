package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/bench/internal/blobs"
	"github.com/tarn-db/tarn/bench/internal/report"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/progress"
	"github.com/tarn-db/tarn/internal/size"
)

type blobsOptions struct {
	sizes    []string
	rounds   int
	poolSize size.Bytes
}

func blobsCommand() *cobra.Command {
	o := blobsOptions{poolSize: host.DefaultPoolSize}
	cmd := &cobra.Command{
		Use:     "blobs",
		Short:   "Compare reads of blobs with and without the client's cache",
		Example: "  tarn bench blobs --size 50MB --out report",
		Args:    cobra.NoArgs,
	}
	out, f := addOutputFlags(cmd), cmd.Flags()
	f.StringSliceVar(&o.sizes, "size", []string{"1MB", "10MB", "25MB", "50MB"}, "sizes of the blobs")
	f.IntVar(&o.rounds, "rounds", 5, "rounds of four reads each way; the median counts")
	f.Var(&o.poolSize, "pool-size", "the node's pool; blobs that do not fit are read from its disk")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), out) }
	return cmd
}

func (o *blobsOptions) run(ctx context.Context, out *output) (err error) {
	sizes, err := o.parseSizes()
	if err != nil {
		return err
	}
	if o.rounds < 1 {
		return fmt.Errorf("--rounds must be at least 1, not %d", o.rounds)
	}
	if err := out.prepare(); err != nil {
		return err
	}
	var lab blobs.Lab
	defer func() { err = errors.Join(err, lab.Close()) }()
	if err := lab.Open(ctx, int64(o.poolSize)); err != nil {
		return err
	}
	results, err := o.measure(ctx, &lab, sizes, out)
	if err != nil {
		return err
	}
	return out.finish(o.report(results))
}

// parseSizes returns them in ascending order.
func (o *blobsOptions) parseSizes() (sizes []int64, err error) {
	if len(o.sizes) == 0 {
		return nil, errEmptyList
	}
	for _, text := range o.sizes {
		n, err := size.Parse(text)
		if err != nil {
			return nil, err
		}
		if n < 1 || n > blobs.MaxSize {
			return nil, fmt.Errorf("--size must be from 1 byte to %s, not %s", size.Format(blobs.MaxSize), text)
		}
		sizes = append(sizes, n)
	}
	slices.Sort(sizes)
	return sizes, nil
}

// measure times misses and hits at each size, and mixes of them at the largest.
func (o *blobsOptions) measure(ctx context.Context, lab *blobs.Lab, sizes []int64, out *output) (results []blobs.Result, err error) {
	bar := progress.New(out.progress(), "reading", int64(2*len(sizes)+blobs.Batch-1))
	defer bar.Close()
	for i, blobSize := range sizes {
		if err := lab.Load(ctx, blobSize); err != nil {
			return nil, err
		}
		stride := blobs.Batch
		if i == len(sizes)-1 {
			stride = 1
		}
		for hits := 0; hits <= blobs.Batch; hits += stride {
			r, err := lab.Measure(ctx, hits, o.rounds)
			if err != nil {
				return nil, err
			}
			if err := announce(out, r); err != nil {
				return nil, err
			}
			results = append(results, r)
			bar.Add(1)
		}
	}
	return results, nil
}

func (o *blobsOptions) report(results []blobs.Result) *report.Report {
	table := report.Table{Header: []string{"MB", "hits", "uncached ms", "cached ms", "ratio", "network bytes"}}
	bySize := report.Chart{Title: "Time by size", XLabel: "MB", YLabel: "ms"}
	byHits := report.Chart{Title: "Time by hit ratio, at the largest size", XLabel: "hits", YLabel: "ms"}
	largest := results[len(results)-1].Size
	for _, r := range results {
		mb, hits := fmt.Sprint(float64(r.Size)/1e6), percent(r.HitRatio, 0)
		table.Add(mb, hits, fixed(r.UncachedMs, 1), fixed(r.CachedMs, 1), fixed(r.Ratio, 2), fmt.Sprint(r.NetworkBytes))
		switch r.HitRatio {
		case 0:
			bySize.Add("uncached", mb, r.UncachedMs)
			bySize.Add("miss", mb, r.CachedMs)
		case 1:
			bySize.Add("hit", mb, r.CachedMs)
		}
		if r.Size == largest {
			byHits.Add("uncached", hits, r.UncachedMs)
			byHits.Add("cached", hits, r.CachedMs)
		}
	}
	return &report.Report{
		Title: "Caching large objects",
		Summary: "Reads of a blob into memory over loopback, alternately without and with the client's cache. Each miss also evicts a copy.\n" +
			"At 50 MB, Lee and Kang found ratios of 0.12 for a hit and 1.07 for a miss.",
		Settings: []report.Fact{fact("Rounds", o.rounds), fact("Node's pool", size.Format(int64(o.poolSize)))},
		Sections: []report.Section{{Title: "Results", Table: table, Charts: []report.Chart{bySize, byHits}}},
		Data:     report.DataOf(results),
	}
}
