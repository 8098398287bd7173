package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/size"
)

// The area that `tarn blob get --cache` makes by itself.
const (
	defaultArea     = "default"
	defaultCapacity = size.GiB
)

func init() { register(cacheCommand) }

func cacheCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "cache",
		Short: "Manage a local cache of blobs",
		Long:  "Manages the cache that `tarn blob get --cache DIR` fills. It needs no cluster.",
		Example: `  tarn cache create ~/.cache/tarn --area films --capacity 50GB
  tarn cache stats ~/.cache/tarn`,
	}, cacheCreateCommand(), cacheStatsCommand(), cacheListCommand(), cachePurgeCommand(), cacheResizeCommand(),
		onNamed("pin DIR BLOB", "Keep a cached blob from being evicted", "film", (*client.BlobCache).Pin),
		onNamed("unpin DIR BLOB", "Let a cached blob be evicted again", "film", (*client.BlobCache).Unpin),
		onNamed("rename DIR NEW", "Rename an area", "movies --area films", (*client.BlobCache).RenameArea),
		cacheRemoveCommand())
}

func addAreaFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("area", defaultArea, "the cache's area, by `NAME`")
}

// onCache makes cmd run do on the cache in its first argument, with the other arguments.
func onCache(cmd *cobra.Command, example string, do func(cache *client.BlobCache, args []string) error) *cobra.Command {
	cmd.Example = fmt.Sprintf("  tarn cache %s ~/.cache/tarn %s", cmd.Name(), example)
	if cmd.Args == nil {
		cmd.Args = cobra.ExactArgs(1)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := os.Stat(args[0]); err != nil && cmd.Name() != "create" {
			return fmt.Errorf("no cache is there; make one with tarn cache create: %w", err)
		}
		cache, err := client.OpenBlobCache(args[0])
		if err != nil {
			return err
		}
		defer cache.Close()
		return do(cache, args[1:])
	}
	return cmd
}

func onNamed(use, short, example string, do func(cache *client.BlobCache, area, name string) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(2)}
	area := addAreaFlag(cmd)
	return onCache(cmd, example, func(cache *client.BlobCache, args []string) error { return do(cache, *area, args[0]) })
}

func withCapacity(use, short string, do func(cache *client.BlobCache, area string, capacity int64) error) *cobra.Command {
	cmd := &cobra.Command{Use: use + " DIR --capacity SIZE", Short: short}
	area, capacity := addAreaFlag(cmd), requiredSize(cmd, "capacity", "the most bytes of blobs")
	return onCache(cmd, "--area films --capacity 50GB", func(cache *client.BlobCache, _ []string) error {
		return do(cache, *area, int64(*capacity))
	})
}

func cacheCreateCommand() *cobra.Command {
	return withCapacity("create", "Make an area", (*client.BlobCache).CreateArea)
}

func cacheResizeCommand() *cobra.Command {
	return withCapacity("resize", "Change an area's capacity", (*client.BlobCache).ResizeArea)
}

func cacheRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "remove DIR", Short: "Remove an area and its copies"}
	area := addAreaFlag(cmd)
	return onCache(cmd, "--area films", func(cache *client.BlobCache, _ []string) error { return cache.RemoveArea(*area) })
}

func cachePurgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge DIR [BLOB...]",
		Short: "Remove copies by name, size or age",
		Long:  "Removes the copies that meet every condition given. A pinned copy goes only if it is named, or with --all.",
		Args:  cobra.MinimumNArgs(1),
	}
	var larger, smaller size.Bytes
	flags, area := cmd.Flags(), addAreaFlag(cmd)
	flags.Var(&larger, "larger-than", "only copies larger than this")
	flags.Var(&smaller, "smaller-than", "only copies smaller than this")
	idle := flags.Duration("older-than", 0, "only copies that have not been used for this long")
	all := flags.Bool("all", false, "every copy, pinned or not")
	return onCache(cmd, "--older-than 72h --larger-than 1GB", func(cache *client.BlobCache, names []string) error {
		if !*all && len(names) == 0 && !slices.ContainsFunc([]string{"larger-than", "smaller-than", "older-than"}, flags.Changed) {
			return errors.New("say what to purge: blobs by name, --larger-than, --smaller-than, --older-than or --all")
		}
		purged, err := cache.Purge(*area, func(b client.CachedBlob) bool {
			return (slices.Contains(names, b.Name) || len(names) == 0 && (*all || !b.Pinned)) &&
				(!flags.Changed("larger-than") || b.Size > int64(larger)) &&
				(!flags.Changed("smaller-than") || b.Size < int64(smaller)) &&
				(!flags.Changed("older-than") || time.Since(b.LastUsed) > *idle)
		})
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "purged", purged)
		}
		return err
	})
}

// printRows prints a JSON object for each row if the command was given --json, and else a table.
func printRows[Row any](cmd *cobra.Command, header string, rows []Row, line func(Row) string) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		for _, row := range rows {
			if err := json.NewEncoder(cmd.OutOrStdout()).Encode(row); err != nil {
				return err
			}
		}
		return nil
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, header)
	for _, row := range rows {
		fmt.Fprintln(table, line(row))
	}
	return table.Flush()
}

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
	cmd.Flags().Bool("json", false, "print a JSON object a line")
	return onCache(cmd, "--json", func(cache *client.BlobCache, _ []string) error {
		areas, err := cache.Areas()
		if err != nil {
			return err
		}
		var rows []areaJSON
		for _, a := range areas {
			row := areaJSON{a.Name, a.Dir, a.Capacity, a.Used, a.Capacity - a.Used, len(a.Blobs), 0, 0}
			slices.SortFunc(a.Blobs, func(x, y client.CachedBlob) int { return cmp.Compare(x.Size, y.Size) })
			if row.Blobs > 0 {
				row.Smallest, row.Largest = a.Blobs[0].Size, a.Blobs[row.Blobs-1].Size
			}
			rows = append(rows, row)
		}
		return printRows(cmd, "AREA\tCAPACITY\tUSED\tFREE\tBLOBS\tSMALLEST\tLARGEST", rows, func(a areaJSON) string {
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
	cmd.Flags().Bool("json", false, "print a JSON object a line")
	return onCache(cmd, "--area films", func(cache *client.BlobCache, _ []string) error {
		info, err := cache.Area(*area)
		if err != nil {
			return err
		}
		var rows []cachedJSON
		for _, b := range info.Blobs {
			rows = append(rows, cachedJSON(b))
		}
		return printRows(cmd, "SIZE\tLAST USED\tPINNED\tBLOB", rows, func(b cachedJSON) string {
			return fmt.Sprintf("%s\t%s\t%t\t%s", size.Format(b.Size), b.LastUsed.Format(time.DateTime), b.Pinned, printable([]byte(b.Name)))
		})
	})
}
