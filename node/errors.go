package node

import "github.com/tarn-db/tarn/internal/errs"

// Test for these with errors.Is. They are the same values as in package client.
// After all but ErrOutcomeUnknown, the transaction has changed nothing.
var (
	// ErrNotFound means that the row or blob does not exist.
	ErrNotFound = errs.ErrNotFound
	// ErrNoTable means that the table or record file does not exist.
	ErrNoTable = errs.ErrNoTable
	// ErrExists means that the name is taken.
	ErrExists = errs.ErrExists
	// ErrChanged means that a blob was replaced, deleted or written to under its reader.
	ErrChanged = errs.ErrChanged
	// ErrInvalid means that an argument is malformed.
	ErrInvalid = errs.ErrInvalid
	// ErrTooLarge means that a key, value or transaction exceeds its limit.
	ErrTooLarge = errs.ErrTooLarge
	// ErrVolumeFull means that no free page is left. Deleting still works.
	ErrVolumeFull = errs.ErrVolumeFull
	// ErrPoolTooSmall means that a transaction writes more pages than the pool can spare.
	ErrPoolTooSmall = errs.ErrPoolTooSmall
	// ErrReadOnly means that View's function tried to write.
	ErrReadOnly = errs.ErrReadOnly
	// ErrTxDone means that a Tx was used after its function returned.
	ErrTxDone = errs.ErrTxDone
	// ErrLockTimeout means that a lock stayed with another holder for too long.
	ErrLockTimeout = errs.ErrLockTimeout
	// ErrUnavailable means that the node could not serve in time.
	ErrUnavailable = errs.ErrUnavailable
	// ErrClosed means that the node has been closed.
	ErrClosed = errs.ErrClosed
	// ErrOutcomeUnknown means that the commit was cut off and may count. Node.Outcome finds out.
	ErrOutcomeUnknown = errs.ErrOutcomeUnknown
)
