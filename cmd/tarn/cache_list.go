package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/size"
)

type areaJSON struct {
	Area     string `json:"area"`
	Dir      string `json:"dir"`
	Capacity int64  `json:"capacity"`
	Used     int64  `json:"used"`
	Free     int64  `json:"free"`
	Blobs    int    `json:"blobs"`
	Smallest int64  `json:"smallest"`
	Largest  int64  `json:"largest"`
}

func cacheStatsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stats DIR", Short: "Describe each area"}
	output := addOutputFlag(cmd)
	return onCache(cmd, "--json", func(cache *client.BlobCache, _ []string) error {
		areas, err := cache.Areas()
		if err != nil {
			return err
		}
		var rows []areaJSON
		for _, a := range areas {
			row := areaJSON{Area: a.Name, Dir: a.Dir, Capacity: a.Capacity, Used: a.Used, Free: a.Capacity - a.Used, Blobs: len(a.Blobs)}
			slices.SortFunc(a.Blobs, func(x, y client.CachedBlob) int { return cmp.Compare(x.Size, y.Size) })
			if row.Blobs > 0 {
				row.Smallest, row.Largest = a.Blobs[0].Size, a.Blobs[row.Blobs-1].Size
			}
			rows = append(rows, row)
		}
		return showRows(output, "AREA\tCAPACITY\tUSED\tFREE\tBLOBS\tSMALLEST\tLARGEST", rows, func(a areaJSON) string {
			return fmt.Sprintf("%s\t%s\t%s\t%s\t%d\t%s\t%s", a.Area, size.Format(a.Capacity), size.Format(a.Used),
				size.Format(a.Free), a.Blobs, size.Format(a.Smallest), size.Format(a.Largest))
		})
	})
}

type cachedJSON struct {
	Name     string    `json:"name"`
	Size     int64     `json:"size"`
	LastUsed time.Time `json:"last_used"`
	Pinned   bool      `json:"pinned"`
}

func cacheListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list DIR", Short: "List the copies in an area"}
	area := addAreaFlag(cmd)
	output := addOutputFlag(cmd)
	return onCache(cmd, "--area films", func(cache *client.BlobCache, _ []string) error {
		info, err := cache.Area(*area)
		if err != nil {
			return err
		}
		var rows []cachedJSON
		for _, b := range info.Blobs {
			rows = append(rows, cachedJSON{Name: b.Name, Size: b.Size, LastUsed: b.LastUsed, Pinned: b.Pinned})
		}
		return showRows(output, "SIZE\tLAST USED\tPINNED\tBLOB", rows, func(b cachedJSON) string {
			return fmt.Sprintf("%s\t%s\t%t\t%s", size.Format(b.Size), b.LastUsed.Format(time.DateTime), b.Pinned, printable([]byte(b.Name)))
		})
	})
}
