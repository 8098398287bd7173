package rpc

import "github.com/tarn-db/tarn/internal/tarnpb"

// framing is at least what the tags, lengths and numbers of one op, result or
// row take when encoded.
const framing = 48

// OpSize bounds the encoded size of op from above, more cheaply than encoding it.
func OpSize(op *tarnpb.Op) int {
	size := framing + len(op.Table) + len(op.Key) + len(op.Value)
	if r := op.Range; r != nil {
		size += framing + len(r.Start) + len(r.End) + len(r.Prefix)
	}
	return size
}

// RequestSize is OpSize for a whole request.
func RequestSize(request *tarnpb.Request) int {
	size := 2 * framing
	for _, op := range request.Ops {
		size += OpSize(op)
	}
	return size
}

// RowSize is OpSize for a row.
func RowSize(row *tarnpb.Row) int { return framing + len(row.Key) + len(row.Value) }

// ResultSize is OpSize for a result.
func ResultSize(result *tarnpb.Result) int {
	size := framing + len(result.Value)
	for _, row := range result.Rows {
		size += RowSize(row)
	}
	return size
}

// ResponseSize is OpSize for a whole response.
func ResponseSize(response *tarnpb.Response) int {
	size := framing + len(response.Failure.GetMessage())
	for _, result := range response.Results {
		size += ResultSize(result)
	}
	return size
}

// Writes reports whether op needs a transaction that may write.
func Writes(op *tarnpb.Op) bool {
	switch op.Kind {
	case tarnpb.Op_PUT, tarnpb.Op_DELETE, tarnpb.Op_ADD, tarnpb.Op_CREATE_TABLE, tarnpb.Op_DROP_TABLE, tarnpb.Op_INTEND, tarnpb.Op_LOCK:
		return true
	}
	return op.ForUpdate
}

// HasKey reports whether op is about one row.
func HasKey(op *tarnpb.Op) bool {
	switch op.Kind {
	case tarnpb.Op_GET, tarnpb.Op_PUT, tarnpb.Op_DELETE, tarnpb.Op_ADD, tarnpb.Op_IF_VERSION, tarnpb.Op_IF_VALUE,
		tarnpb.Op_VALIDATE, tarnpb.Op_READ_DONE, tarnpb.Op_INTEND, tarnpb.Op_LOCK:
		return true
	}
	return false
}
