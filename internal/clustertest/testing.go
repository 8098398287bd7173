package clustertest

import (
	"context"
	"log/slog"
	"sync"
	"testing"

	"github.com/tarn-db/tarn/internal/await"
)

// Context ends with the test, or when waiting longer is pointless.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), await.Patience)
	t.Cleanup(cancel)
	return ctx
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Logger returns a logger whose lines are shown if the test fails.
func Logger(t testing.TB) *slog.Logger {
	log := new(Transcript)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the nodes' log:\n%s", log)
		}
	})
	return slog.New(slog.NewTextHandler(log, nil))
}

// Transcript collects what any goroutine writes.
type Transcript struct {
	mu   sync.Mutex
	text []byte
}

func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	return len(p), nil
}

func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}
