package trace

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"math"
	"strings"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

// Save writes transactions in the tarn format: a CSV file of one access a line.
func Save(w io.Writer, txns iter.Seq[workload.Txn]) error {
	out, number := bufio.NewWriter(w), 0
	fmt.Fprintln(out, strings.Join(savedLayout.names(), ","))
	for t := range txns {
		number++
		for _, a := range t.Accesses {
			access := savedLayout.reads[0]
			if a.Update {
				access = savedLayout.writes[0]
			}
			if _, err := fmt.Fprintf(out, "%d,%d,%d,%d,%s\n", number, t.Node, a.Page, a.Record, access); err != nil {
				return err
			}
		}
	}
	return out.Flush()
}

func withTxn(r Request, txn, node, record uint64) (Request, error) {
	if txn == 0 || node > math.MaxUint16 || record >= workload.RecordsPerPage {
		return Request{}, fmt.Errorf("expected a txn from 1, a node below 65536 and a record below %d, found %d, %d and %d",
			workload.RecordsPerPage, txn, node, record)
	}
	r.Txn, r.Node, r.Record = txn, int(node), int(record)
	return r, nil
}
