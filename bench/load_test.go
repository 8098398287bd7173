package bench_test

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/tarn-db/tarn/bench"
	"github.com/tarn-db/tarn/bench/internal/load"
)

func TestLoadFillsATableLargerThanThePools(t *testing.T) {
	t.Parallel()
	var printed bytes.Buffer
	o := bench.LoadOptions{Rows: []int{100_000}, Nodes: 2, Clients: 2, Batch: 5000}
	if err := bench.Load(t.Context(), o, bench.Output{Results: &printed, JSON: true}); err != nil {
		t.Fatal(err)
	}
	var r load.Result
	if err := json.Unmarshal(printed.Bytes(), &r); err != nil {
		t.Fatal(err)
	}
	if r.DataBytes < 2*r.PoolSize || r.DataBytes > 100_000*load.RowSize*11/10 {
		t.Errorf("%d rows take %d bytes, with pools of %d", r.Rows, r.DataBytes, r.PoolSize)
	}
}
