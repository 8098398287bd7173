package client

import (
	"errors"

	"github.com/tarn-db/tarn/internal/errs"
)

// Test for these with errors.Is. Those that package node also has are the same
// values there. Unless one says otherwise, a transaction that fails with it has
// changed nothing.
var (
	// ErrNotFound means that the row, blob or cache area does not exist.
	ErrNotFound = errs.ErrNotFound
	// ErrNoTable means that the table does not exist.
	ErrNoTable = errs.ErrNoTable
	// ErrExists means that the name is taken.
	ErrExists = errs.ErrExists
	// ErrConditionFailed means that an IfVersion or IfValue did not hold.
	ErrConditionFailed = errs.ErrConditionFailed
	// ErrChanged means that a blob was replaced, deleted or written to under its reader.
	ErrChanged = errs.ErrChanged
	// ErrInvalid means that an argument is malformed.
	ErrInvalid = errs.ErrInvalid
	// ErrTooLarge means that a key, value or transaction exceeds its limit.
	ErrTooLarge = errs.ErrTooLarge
	// ErrVolumeFull means that no free page is left. Deleting still works.
	ErrVolumeFull = errs.ErrVolumeFull
	// ErrPoolTooSmall means that a transaction needs more memory than its node's pool has.
	ErrPoolTooSmall = errs.ErrPoolTooSmall
	// ErrReadOnly means that View's function tried to write.
	ErrReadOnly = errs.ErrReadOnly
	// ErrTxDone means that a Tx was used after its function returned, or that
	// its node ended it for being idle.
	ErrTxDone = errs.ErrTxDone
	// ErrLockTimeout means that a lock stayed with another holder for too long.
	ErrLockTimeout = errs.ErrLockTimeout
	// ErrUnavailable means that no node served before the context ended.
	ErrUnavailable = errs.ErrUnavailable
	// ErrOverloaded means that the node had no room before the context ended.
	ErrOverloaded = errs.ErrOverloaded
	// ErrDenied means that the certificate is not good for the cluster or the call.
	ErrDenied = errs.ErrDenied
	// ErrClosed means that the client has been closed.
	ErrClosed = errs.ErrClosed
	// ErrOutcomeUnknown means that a commit, or a change to a blob, may have
	// taken effect: its answer was lost, and no node has said since.
	ErrOutcomeUnknown = errs.ErrOutcomeUnknown
	// ErrResultsLost means that Do has committed, but its answer was lost and
	// was too large for the cluster to have kept a copy.
	ErrResultsLost = errors.New("committed, but the results were lost")
)
