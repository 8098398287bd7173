package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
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

func cacheCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "cache",
		Short: "Manage a local cache of blobs",
		Long:  "Manages the cache that `tarn blob get --cache DIR` fills. It needs no cluster.",
		Example: `  tarn cache create ~/.cache/tarn --area films --capacity 50GB
  tarn cache stats ~/.cache/tarn`,
	},
		onAreaAndCapacity("create", "Make an area", (*client.BlobCache).CreateArea),
		onAreaAndCapacity("resize", "Change an area's capacity", (*client.BlobCache).ResizeArea),
		onAreaAndName("pin DIR BLOB", "Keep a cached blob from being evicted", "film", (*client.BlobCache).Pin),
		onAreaAndName("unpin DIR BLOB", "Let a cached blob be evicted again", "film", (*client.BlobCache).Unpin),
		onAreaAndName("rename DIR NEW", "Rename an area", "movies --area films", (*client.BlobCache).RenameArea),
		cacheStatsCommand(), cacheListCommand(), cachePurgeCommand(), cacheRemoveCommand(),
	)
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

// onAreaAndName makes a command of a method that takes --area and the argument after DIR.
func onAreaAndName(use, short, example string, do func(cache *client.BlobCache, area, name string) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(2)}
	area := addAreaFlag(cmd)
	return onCache(cmd, example, func(cache *client.BlobCache, args []string) error { return do(cache, *area, args[0]) })
}

// onAreaAndCapacity makes a command of a method that takes --area and --capacity.
func onAreaAndCapacity(use, short string, do func(cache *client.BlobCache, area string, capacity int64) error) *cobra.Command {
	cmd := &cobra.Command{Use: use + " DIR --capacity SIZE", Short: short}
	area, capacity := addAreaFlag(cmd), requiredSize(cmd, "capacity", "the most bytes of blobs")
	return onCache(cmd, "--area films --capacity 50GB", func(cache *client.BlobCache, _ []string) error {
		return do(cache, *area, int64(*capacity))
	})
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
		byLarger, bySmaller, byAge := flags.Changed("larger-than"), flags.Changed("smaller-than"), flags.Changed("older-than")
		if !*all && len(names) == 0 && !byLarger && !bySmaller && !byAge {
			return errors.New("say what to purge: blobs by name, --larger-than, --smaller-than, --older-than or --all")
		}
		purged, err := cache.Purge(*area, func(b client.CachedBlob) bool {
			switch {
			case byLarger && b.Size <= int64(larger), bySmaller && b.Size >= int64(smaller), byAge && time.Since(b.LastUsed) <= *idle:
				return false
			case len(names) > 0:
				return slices.Contains(names, b.Name)
			}
			return *all || !b.Pinned
		})
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "purged", purged)
		}
		return err
	})
}
