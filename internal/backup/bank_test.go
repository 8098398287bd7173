package backup_test

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/record"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

var (
	le   = binary.LittleEndian
	must = clustertest.Must
)

const accounts = 500 // each on a page of its own

// transfer moves money from a record into a new row, so that the rows always
// hold what the records lack, and leaves are split and pages taken meanwhile.
func transfer(files *record.Directory, accounts uint64) func(*table.Tx) error {
	from, amount, key := rand.Uint64N(accounts), rand.Uint64N(100), le.AppendUint64(nil, rand.Uint64())
	return func(tx *table.Tx) error {
		f, err := files.Open(tx, "accounts")
		if err != nil {
			return err
		}
		rows, err := tx.EnsureTable("deposits")
		if err != nil {
			return err
		}
		balance := make([]byte, 8)
		return errors.Join(f.ReadForUpdate(from, balance), f.Write(from, le.AppendUint64(nil, le.Uint64(balance)-amount)),
			rows.Put(key, append(le.AppendUint64(nil, amount), make([]byte, 20*amount)...)))
	}
}

func audit(t *testing.T, h *host.Host) (total uint64, deposits int64) {
	must(t, h.Run(t.Context(), false, func(tx *table.Tx) error {
		total, deposits = 0, 0
		f, err := h.Records().Open(tx, "accounts")
		balance := make([]byte, 8)
		for n := uint64(0); n < accounts && err == nil; n++ {
			err = f.Read(n, balance)
			total += le.Uint64(balance)
		}
		rows, tableErr := tx.Table("deposits")
		if err := errors.Join(err, tableErr); err != nil {
			return err
		}
		return rows.Scan(table.Range{}, func(r table.Row) bool {
			total, deposits = total+le.Uint64(r.Value), deposits+1
			return true
		})
	}))
	return total, deposits
}

// bank is a cluster of three nodes, with transfers going on through all of them.
type bank struct {
	*storetest.Cluster
	t         *testing.T
	transfers atomic.Int64 // that were acknowledged
	stop      func()
}

// interruptions are the errors that the death of a node, or a slow machine, may give a transfer.
var interruptions = []error{errs.ErrUnavailable, errs.ErrClosed, errs.ErrOutcomeUnknown, errs.ErrLockTimeout}

func startBank(t *testing.T) *bank {
	b := &bank{Cluster: storetest.Start(t, storetest.Options{Nodes: 3}), t: t}
	b.AwaitHealthy()
	must(t, b.Records(0).Create(t.Context(), b.Run(0), "accounts", record.Shape{Size: 8, Count: accounts, PerPage: 1}))
	var stopping atomic.Bool
	var tellers sync.WaitGroup
	b.stop = func() {
		stopping.Store(true)
		tellers.Wait()
	}
	t.Cleanup(b.stop)
	for _, h := range slices.Concat(b.Nodes, b.Nodes) {
		tellers.Go(func() {
			for !stopping.Load() && t.Context().Err() == nil {
				err := h.Run(t.Context(), true, transfer(h.Records(), accounts))
				if err == nil {
					b.transfers.Add(1)
				} else if !slices.ContainsFunc(interruptions, func(kind error) bool { return errors.Is(err, kind) }) {
					t.Error(err)
					return
				}
				time.Sleep(2 * time.Millisecond) // leaves some of the processors to the backup
			}
		})
	}
	b.awaitTransfers()
	return b
}

func (b *bank) awaitTransfers() {
	b.t.Helper()
	goal := b.transfers.Load() + 100
	await.True(b.t, "transfers go on", func() bool { return b.transfers.Load() > goal })
}

// stopMember has a node drop its state and join again, as it does when it is expelled.
func (b *bank) stopMember(node int) {
	if m := b.Nodes[node].Member(); m != nil {
		m.Stop()
	}
}

// restoreAndAudit requires the restored volume to be sound and to take
// transfers, with no money lost and at least that many transfers in it.
func restoreAndAudit(t *testing.T, file, volume string, transfers int64, flags ...string) {
	t.Helper()
	_, err := clustertest.Tarn(t, append([]string{"restore", file, volume}, flags...)...)
	must(t, err)
	_, err = clustertest.Tarn(t, "check", volume)
	must(t, err)
	hosts, err := host.StartAll(clustertest.Context(t), []host.Config{{Volume: volume, Dir: clustertest.TempDir(t)}})
	must(t, err)
	h := hosts[0]
	defer h.Kill()
	must(t, h.Run(t.Context(), true, transfer(h.Records(), accounts)))
	if total, deposits := audit(t, h); total != 0 || deposits <= transfers {
		t.Errorf("the total is off by %d, with %d deposits of the %d made before the backup", int64(total), deposits-1, transfers)
	}
}
