// Package bank loads a test's cluster with transfers, and audits the outcome.
package bank

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
)

const (
	// KeyPrefix begins the key of every account.
	KeyPrefix = "account-"

	accounts = 400
	tellers  = 6
	pause    = 10 * time.Millisecond // leaves the processors to whatever the test watches
)

// Bank moves money between accounts, through all the nodes of a client.
type Bank struct {
	t        testing.TB
	table    string
	balances [accounts]atomic.Int64 // by the transfers that were acknowledged
	done     atomic.Int64
	stop     func()
}

func key(account int) []byte { return fmt.Append(nil, KeyPrefix, account) }

// Start keeps transfers going until Audit or the end of the test. Any error fails the test.
func Start(t testing.TB, db *client.Client, table string) *Bank {
	_, err := db.Do(clustertest.Context(t), client.EnsureTable(table))
	clustertest.Must(t, err)
	var stopping atomic.Bool
	var running sync.WaitGroup
	b := &Bank{t: t, table: table, stop: func() { stopping.Store(true); running.Wait() }}
	for range tellers {
		running.Go(func() {
			for !stopping.Load() && !t.Failed() {
				b.transfer(db)
				time.Sleep(pause)
			}
		})
	}
	t.Cleanup(b.stop)
	return b
}

func (b *Bank) transfer(db *client.Client) {
	from, to, amount := rand.N(accounts), rand.N(accounts), rand.Int64N(100)
	ctx, cancel := context.WithTimeout(client.WithAffinity(context.Background(), string(key(from))), await.Patience)
	defer cancel()
	if _, err := db.Do(ctx, client.Add(b.table, key(from), -amount), client.Add(b.table, key(to), amount)); err != nil {
		b.t.Errorf("a transfer failed: %v", err)
		return
	}
	b.balances[from].Add(-amount)
	b.balances[to].Add(amount)
	b.done.Add(1)
}

// AwaitProgress returns after some hundreds more transfers.
func (b *Bank) AwaitProgress() {
	b.t.Helper()
	goal := b.done.Load() + 300
	await.True(b.t, "transfers go on", func() bool { return b.done.Load() >= goal })
}

// Audit stops the transfers, and requires each account to show exactly those that were acknowledged.
func (b *Bank) Audit(db *client.Client) {
	b.t.Helper()
	b.stop()
	var reads []client.Op
	for account := range accounts {
		reads = append(reads, client.Get(b.table, key(account)))
	}
	results, err := db.Do(clustertest.Context(b.t), reads...)
	clustertest.Must(b.t, err)
	for account, r := range results {
		if want := b.balances[account].Load(); r.Counter() != want {
			b.t.Errorf("after %d transfers, account %d holds %d, not %d", b.done.Load(), account, r.Counter(), want)
		}
	}
}
