package load

import (
	"context"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/bench/internal/workload"
	"github.com/tarn-db/tarn/bench/peers/internal/system"
	"github.com/tarn-db/tarn/internal/size"
)

// forgetful acknowledges every write and makes none.
type forgetful struct{ system.System }

func (forgetful) Transact(context.Context, workload.Txn) error   { return nil }
func (forgetful) Put(context.Context, int, []byte, []byte) error { return nil }

type data interface {
	Describe(*system.Config)
	Check(context.Context, system.System) error
}

func start(t *testing.T, d data) system.System {
	config := system.Config{Dir: t.TempDir(), Cache: size.MiB}
	d.Describe(&config)
	s, err := system.Start(t.Context(), system.Bbolt, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

// wantFailure runs op, and wants the check to fail only after that.
func wantFailure(t *testing.T, d data, s system.System, op Op, want string) {
	t.Helper()
	if err := d.Check(t.Context(), s); err != nil {
		t.Fatal(err)
	}
	if err := op(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := d.Check(t.Context(), s); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("the check gave %v, want %q", err, want)
	}
}

func TestCheckFindsALostUpdate(t *testing.T) {
	counters := NewCounters(1000)
	s := start(t, counters)
	wantFailure(t, counters, s, counters.LoneCommits(forgetful{s})[0], "row 0 shows 0 updates, but 1 were acknowledged")
}

func TestCheckFindsALostInsert(t *testing.T) {
	records, err := NewRecords(100)
	if err != nil {
		t.Fatal(err)
	}
	s := start(t, records)
	inserts, err := records.YCSB(forgetful{s}, Mix{"insertproportion": "1"}, 1)
	if err != nil {
		t.Fatal(err)
	}
	wantFailure(t, records, s, inserts[0], "there are 100 rows, and there should be 101")
}
