// Package blobs repeats the experiments of Lee and Kang's paper on caching
// large objects: reads with and without the client's cache, by size and by hit ratio.
package blobs

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tarn-db/tarn/bench/internal/scratch"
	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
)

const (
	// MaxSize bounds a blob, of which the bench holds three copies in memory.
	MaxSize = size.GiB
	// Batch is the number of reads in a round. Hit ratios are multiples of its inverse.
	Batch = 4

	areaName = "bench"
)

// Result compares reads of one size. Times are the median over the rounds, for one read.
type Result struct {
	Size         int64   `json:"size"`
	HitRatio     float64 `json:"hit_ratio"`
	UncachedMs   float64 `json:"uncached_ms"`
	CachedMs     float64 `json:"cached_ms"`
	Ratio        float64 `json:"ratio"`         // of the two, within a round
	NetworkBytes int64   `json:"network_bytes"` // both ways, for one read through the cache
}

// Lab is a temporary node, a client and its cache.
type Lab struct {
	dir   string
	node  *host.Host
	db    *client.Client
	cache *client.BlobCache

	// The area holds one of two blobs, so asking for the other is a miss that must also evict.
	contents [2][]byte
	cached   int // which of them it holds
	got      bytes.Buffer
}

// Open starts a lab whose node has a pool of that size. The caller closes it, also after an error.
func (l *Lab) Open(ctx context.Context, poolSize int64) (err error) {
	if l.dir, err = scratch.Dir(); err != nil {
		return err
	}
	config := host.Config{Volume: filepath.Join(l.dir, "volume"), Dir: filepath.Join(l.dir, "node"), ClientAddr: "127.0.0.1:0", PoolSize: poolSize}
	if _, _, err := host.Format(ctx, config.Volume, host.FormatOptions{}); err != nil {
		return err
	}
	if l.node, err = host.Start(config); err != nil {
		return err
	}
	if l.db, err = client.Dial(ctx, client.Options{Addrs: []string{l.node.ClientAddr()}}); err != nil {
		return err
	}
	if l.cache, err = client.OpenBlobCache(filepath.Join(l.dir, "cache")); err != nil {
		return err
	}
	return l.cache.CreateArea(areaName, 0)
}

// Close removes everything.
func (l *Lab) Close() error {
	if l.cache != nil {
		l.cache.Close()
	}
	if l.db != nil {
		l.db.Close()
	}
	if l.node != nil {
		l.node.Kill()
	}
	return os.RemoveAll(l.dir)
}

// Load stores the blobs that Measure reads.
func (l *Lab) Load(ctx context.Context, blobSize int64) error {
	for i := range l.contents {
		l.contents[i] = make([]byte, blobSize)
		rand.Read(l.contents[i])
		if _, err := l.db.PutBlob(ctx, fmt.Sprint(i), bytes.NewReader(l.contents[i])); err != nil {
			return err
		}
	}
	if err := l.cache.ResizeArea(areaName, blobSize); err != nil {
		return err
	}
	_, err := l.readCached(ctx, l.db, false)
	return err
}

// Measure alternates uncached and cached reads, of which hits in each Batch are hits.
func (l *Lab) Measure(ctx context.Context, hits, rounds int) (Result, error) {
	var uncached, cached, ratios []float64
	for range rounds {
		var plain, through time.Duration
		for i := range Batch {
			took, err := l.read(l.cached, func(name string) error {
				_, err := l.db.GetBlob(ctx, name, &l.got)
				return err
			})
			if err != nil {
				return Result{}, err
			}
			plain += took
			if took, err = l.readCached(ctx, l.db, i < hits); err != nil {
				return Result{}, err
			}
			through += took
		}
		uncached = append(uncached, msPerRead(plain))
		cached = append(cached, msPerRead(through))
		ratios = append(ratios, float64(through)/float64(plain))
	}
	traffic, err := l.traffic(ctx, hits)
	return Result{
		Size:         int64(len(l.contents[0])),
		HitRatio:     float64(hits) / Batch,
		UncachedMs:   median(uncached),
		CachedMs:     median(cached),
		Ratio:        median(ratios),
		NetworkBytes: traffic / Batch,
	}, err
}

func msPerRead(batch time.Duration) float64 { return batch.Seconds() * 1000 / Batch }

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func (l *Lab) readCached(ctx context.Context, db *client.Client, wantHit bool) (time.Duration, error) {
	if !wantHit {
		l.cached = 1 - l.cached
	}
	return l.read(l.cached, func(name string) error {
		_, hit, err := db.GetBlobCached(ctx, l.cache, areaName, name, &l.got)
		if err == nil && hit != wantHit {
			return errors.New("the cache did not keep a blob; is TMPDIR full?")
		}
		return err
	})
}

// read times get, and then checks what it got.
func (l *Lab) read(blob int, get func(name string) error) (time.Duration, error) {
	l.got.Reset()
	began := time.Now()
	err := get(fmt.Sprint(blob))
	took := time.Since(began)
	if err == nil && !bytes.Equal(l.got.Bytes(), l.contents[blob]) {
		err = errors.New("a read returned the wrong bytes")
	}
	return took, err
}
