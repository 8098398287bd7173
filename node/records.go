package node

import (
	"context"

	"github.com/tarn-db/tarn/internal/record"
)

// CreateRecords makes a file of count records of size bytes, all zero. A record
// must fit in a page. The error matches ErrExists if there is a file of that name.
//
// It is no part of a transaction, and takes time in proportion to the file's
// size. If it is cut off, the same call finishes the work.
func (n *Node) CreateRecords(ctx context.Context, name string, size int, count uint64) error {
	return n.host.Records().Create(ctx, n.host.Run, name, record.Shape{Size: size, Count: count})
}

// DropRecords deletes a record file. Transactions that use it meanwhile may
// fail with ErrNoTable. If it is cut off, the same call finishes the work.
func (n *Node) DropRecords(ctx context.Context, name string) error {
	return n.host.Records().Drop(ctx, n.host.Run, name)
}

// Records is a file of fixed-size records, numbered from 0, as one transaction sees it.
type Records struct{ file record.File }

// Records opens a record file. The error matches ErrNoTable if there is none of that name.
func (tx *Tx) Records(name string) (*Records, error) {
	file, err := tx.files.Open(tx.tables, name)
	if err != nil {
		return nil, err
	}
	return &Records{file}, nil
}

// Shape returns the size of a record and the number of records.
func (r *Records) Shape() (size int, count uint64, err error) {
	s, err := r.file.Shape()
	return s.Size, s.Count, err
}

// Read copies record n into a buffer of exactly the record's size.
func (r *Records) Read(n uint64, into []byte) error { return r.file.Read(n, into) }

// ReadForUpdate is Read for a record that the transaction may go on to write.
// It takes the write lock at once, which spares a deadlock with others that do the same.
func (r *Records) ReadForUpdate(n uint64, into []byte) error { return r.file.ReadForUpdate(n, into) }

// Write replaces record n with a copy of data, which has exactly the record's size.
func (r *Records) Write(n uint64, data []byte) error { return r.file.Write(n, data) }
