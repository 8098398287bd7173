package host_test

import (
	"context"
	"errors"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/table"
)

var must = clustertest.Must

func TestMain(m *testing.M) {
	clustertest.ShareCores(6)
	os.Exit(m.Run())
}

// smallLog is enough for a counter. Each member fills its log with zeros when it starts.
const smallLog = 256 * size.KiB

func newCluster(t *testing.T, o clustertest.Options) *clustertest.Cluster {
	t.Helper()
	o.Format.LogSize = smallLog
	return clustertest.New(t, o)
}

func startCluster(t *testing.T, o clustertest.Options) *clustertest.Cluster {
	t.Helper()
	o.Format.LogSize = smallLog
	return clustertest.Start(t, o)
}

// add adds to a counter in a table, and returns the sum.
func add(ctx context.Context, h *host.Host, amount int) (sum int, err error) {
	err = h.Run(ctx, true, func(tx *table.Tx) error {
		counters, err := tx.EnsureTable("counters")
		if err != nil {
			return err
		}
		value, _, err := counters.GetForUpdate([]byte("n"))
		if err != nil && !errors.Is(err, errs.ErrNotFound) {
			return err
		}
		sum, _ = strconv.Atoi(string(value))
		sum += amount
		return counters.Put([]byte("n"), []byte(strconv.Itoa(sum)))
	})
	if !errors.Is(err, errs.ErrOutcomeUnknown) {
		return sum, err
	}
	// Giving up early would leave the caller to count this addition wrongly.
	committed, failure := h.Outcome(ctx, err)
	for errors.Is(failure, errs.ErrUnavailable) && ctx.Err() == nil {
		committed, failure = h.Outcome(ctx, err)
	}
	if failure == nil && !committed {
		return add(ctx, h, amount)
	}
	return sum, failure
}

// increment adds one to the counter, which must then be want.
func increment(t *testing.T, h *host.Host, want int) {
	t.Helper()
	var sum int
	await.Success(t, "a transaction commits", func() (err error) {
		sum, err = add(clustertest.Context(t), h, 1)
		return err
	})
	if sum != want {
		t.Fatalf("the counter is %d on %s, want %d", sum, h.Name(), want)
	}
}

// wantError fails the test unless err has all the words.
func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Fatalf("got error %v, want one with %q", err, word)
		}
	}
}

// refusal returns why a node does not come to serve.
func refusal(t *testing.T, config host.Config) error {
	h, err := host.Start(config)
	if err != nil {
		return err
	}
	defer h.Kill()
	return h.Ready(clustertest.Context(t))
}

func awaitWhy(t *testing.T, h *host.Host, words string) {
	t.Helper()
	await.Success(t, h.Name()+" says "+words, func() error {
		if why := h.Why(); !strings.Contains(why, words) {
			return errors.New("it says: " + why)
		}
		return nil
	})
}

func closeAndCheck(t *testing.T, c *clustertest.Cluster) {
	t.Helper()
	must(t, host.CloseAll(c.Nodes))
	report, err := host.Check(t.Context(), c.Volume, nil)
	must(t, errors.Join(err, report.Err()))
}
