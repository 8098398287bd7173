package bench

import (
	"fmt"
	"testing"

	"github.com/tarn-db/tarn/bench/internal/load"
	"github.com/tarn-db/tarn/bench/internal/report"
)

func TestLoadFillsATableLargerThanThePools(t *testing.T) {
	t.Parallel()
	results, dir := measure[load.Result](t, "load --rows 100000 --nodes 2 --clients 2")
	r := results[0]
	if r.DataBytes < 2*r.PoolSize || r.DataBytes > 100_000*load.RowSize*11/10 {
		t.Errorf("%d rows take %d bytes, with pools of %d", r.Rows, r.DataBytes, r.PoolSize)
	}
	wantInFile(t, dir, report.DataFile, "data_bytes", fmt.Sprintf(",%d,", r.DataBytes))
}
