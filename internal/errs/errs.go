// Package errs holds the errors that an embedded node and the network client
// have in common, so that errors.Is answers alike for both. Callers wrap them
// with the name, size or remedy that applies.
package errs

import "errors"

var (
	// ErrNotFound means that the row or blob does not exist.
	ErrNotFound = errors.New("not found")
	// ErrNoTable means that the table does not exist.
	ErrNoTable = errors.New("no such table")
	// ErrExists means that the name is taken.
	ErrExists = errors.New("already exists")
	// ErrTooLarge means that a key, value or transaction exceeds its limit.
	ErrTooLarge = errors.New("too large")
	// ErrVolumeFull means that no free page is left. Deleting still works.
	ErrVolumeFull = errors.New("volume is full")
	// ErrPoolTooSmall means that a transaction needs more frames than the pool has.
	ErrPoolTooSmall = errors.New("buffer pool is too small")
	// ErrReadOnly means that a read-only transaction tried to write.
	ErrReadOnly = errors.New("transaction is read-only")
	// ErrTxDone means that a transaction was used after it ended.
	ErrTxDone = errors.New("transaction has ended")
	// ErrLockTimeout means that a lock stayed with another holder for too long.
	ErrLockTimeout = errors.New("lock wait timed out")
	// ErrUnavailable means that nothing was committed because no node could serve.
	ErrUnavailable = errors.New("unavailable")
	// ErrOutcomeUnknown means that a commit was cut off and may have taken effect.
	ErrOutcomeUnknown = errors.New("commit outcome is unknown")
	// ErrClosed means that the node or client has been closed.
	ErrClosed = errors.New("closed")
	// ErrInvalid means that an argument or request is malformed.
	ErrInvalid = errors.New("invalid argument")
	// ErrOverloaded means that a node refused work that it had no room to queue.
	ErrOverloaded = errors.New("overloaded")
	// ErrChanged means that a blob was replaced, deleted or written to while
	// the caller relied on its content.
	ErrChanged = errors.New("changed")
	// ErrConditionFailed means that a condition of a transaction did not hold.
	ErrConditionFailed = errors.New("condition failed")
	// ErrDenied means that the caller's certificate does not allow the request.
	ErrDenied = errors.New("permission denied")
)
