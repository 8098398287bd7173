package faulttest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
)

// rows is a table for staged failures. Each value repeats a word that tells when it was written.
type rows struct {
	table string
	count int
}

const (
	rowSize = 800
	// rowsAtOnce keeps a transaction within the smallest pool and log.
	rowsAtOnce = 20
)

func numbered(i int) []byte { return fmt.Appendf(nil, "%08d", i) }

func repeated(word string) []byte { return bytes.Repeat([]byte(word), rowSize)[:rowSize] }

func (r rows) tryFill(ctx context.Context, cl *client.Client, word string) error {
	for first := 0; first < r.count; first += rowsAtOnce {
		ops := []client.Op{client.EnsureTable(r.table)}
		for i := first; i < min(first+rowsAtOnce, r.count); i++ {
			ops = append(ops, client.Put(r.table, numbered(i), repeated(word)))
		}
		if _, err := cl.Do(ctx, ops...); err != nil {
			return err
		}
	}
	return nil
}

// fill writes every row. It outwaits a recovery, however slow the machine.
func (r rows) fill(t testing.TB, cl *client.Client, word string) {
	t.Helper()
	must(t, patiently(func() error { return r.tryFill(clustertest.Context(t), cl, word) }))
}

// expect fails the test unless every row holds word.
func (r rows) expect(t testing.TB, cl *client.Client, word string) {
	t.Helper()
	must(t, patiently(func() error { return r.compare(clustertest.Context(t), cl, word) }))
}

func (r rows) compare(ctx context.Context, cl *client.Client, word string) error {
	var ops []client.Op
	for i := range r.count {
		ops = append(ops, client.Get(r.table, numbered(i)))
	}
	results, err := cl.Do(ctx, ops...)
	for i, result := range results {
		if !bytes.Equal(result.Value, repeated(word)) {
			return fmt.Errorf("row %d of %s holds %.24q, not %q", i, r.table, result.Value, word)
		}
	}
	return err
}

// passing reports an error that has had no effect, and that a slow machine is enough to cause.
func passing(err error) bool {
	return errors.Is(err, client.ErrLockTimeout) || errors.Is(err, client.ErrUnavailable)
}

// patiently repeats a call while its errors are passing ones.
func patiently(try func() error) error {
	for deadline := time.Now().Add(await.Patience); ; time.Sleep(10 * time.Millisecond) {
		if err := try(); !passing(err) || time.Now().After(deadline) {
			return err
		}
	}
}

func mentions(text string, words ...string) error {
	for _, word := range words {
		if !strings.Contains(text, word) {
			return fmt.Errorf("%q is missing from %q", word, text)
		}
	}
	return nil
}
