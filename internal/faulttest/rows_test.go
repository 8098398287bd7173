package faulttest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/member"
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
	must(t, pastLockTimeouts(func() error { return r.tryFill(clustertest.Context(t), cl, word) }))
}

// expect fails the test unless every row holds word.
func (r rows) expect(t testing.TB, cl *client.Client, word string) {
	t.Helper()
	must(t, pastLockTimeouts(func() error { return r.compare(clustertest.Context(t), cl, word) }))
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

func pastLockTimeouts(try func() error) (err error) {
	for range await.Patience / member.DefaultLockTimeout {
		if err = try(); !errors.Is(err, client.ErrLockTimeout) {
			break
		}
	}
	return err
}

func mentions(text string, words ...string) error {
	for _, word := range words {
		if !strings.Contains(text, word) {
			return fmt.Errorf("%q is missing from %q", word, text)
		}
	}
	return nil
}
