package rpc

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Errors that the Go client deals with itself.
var (
	ErrAborted    = errors.New("transaction lost a conflict; run it again")
	ErrLaneClosed = errors.New("the receipt's lane is closed; open another")
)

// reasons pairs each error with its forms on the wire. The first match counts,
// so that an unknown outcome is never reported as its cause.
var reasons = []struct {
	err    error
	reason tarnpb.Failure_Reason
	code   codes.Code
}{
	{errs.ErrOutcomeUnknown, tarnpb.Failure_OUTCOME_UNKNOWN, codes.Unknown},
	{errs.ErrNoTable, tarnpb.Failure_NO_TABLE, codes.NotFound},
	{errs.ErrNotFound, tarnpb.Failure_NOT_FOUND, codes.NotFound},
	{errs.ErrExists, tarnpb.Failure_EXISTS, codes.AlreadyExists},
	{errs.ErrTooLarge, tarnpb.Failure_TOO_LARGE, codes.InvalidArgument},
	{errs.ErrInvalid, tarnpb.Failure_INVALID, codes.InvalidArgument},
	{errs.ErrVolumeFull, tarnpb.Failure_VOLUME_FULL, codes.ResourceExhausted},
	{errs.ErrPoolTooSmall, tarnpb.Failure_POOL_TOO_SMALL, codes.ResourceExhausted},
	{errs.ErrOverloaded, tarnpb.Failure_OVERLOADED, codes.ResourceExhausted},
	{errs.ErrReadOnly, tarnpb.Failure_READ_ONLY, codes.FailedPrecondition},
	{errs.ErrConditionFailed, tarnpb.Failure_CONDITION_FAILED, codes.FailedPrecondition},
	{errs.ErrChanged, tarnpb.Failure_CHANGED, codes.FailedPrecondition},
	{ErrLaneClosed, tarnpb.Failure_LANE_CLOSED, codes.FailedPrecondition},
	{errs.ErrTxDone, tarnpb.Failure_TRANSACTION_ENDED, codes.Aborted},
	{errs.ErrLockTimeout, tarnpb.Failure_LOCK_TIMEOUT, codes.Aborted},
	{ErrAborted, tarnpb.Failure_ABORTED, codes.Aborted},
	{errs.ErrUnavailable, tarnpb.Failure_UNAVAILABLE, codes.Unavailable},
	{errs.ErrClosed, tarnpb.Failure_UNAVAILABLE, codes.Unavailable},
	{errs.ErrDenied, tarnpb.Failure_DENIED, codes.PermissionDenied},
}

func classify(err error) (*tarnpb.Failure, codes.Code) {
	failure := &tarnpb.Failure{Message: strings.ToValidUTF8(err.Error(), "?")}
	for _, r := range reasons {
		if errors.Is(err, r.err) {
			failure.Reason = r.reason
			return failure, r.code
		}
	}
	if code := status.FromContextError(err).Code(); code != codes.Unknown {
		return failure, code
	}
	return failure, codes.Internal
}

// ToFailure turns a node's error into a message.
func ToFailure(err error) *tarnpb.Failure {
	failure, _ := classify(err)
	return failure
}

// ToStatus turns a node's error into a gRPC status. One that already is a
// status, or nil, stays as it is.
func ToStatus(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	failure, code := classify(err)
	plain := status.New(code, failure.Message)
	if detailed, err := plain.WithDetails(failure); err == nil {
		return detailed.Err()
	}
	return plain.Err()
}

// remoteError has a node's words, and matches the error that the node had.
type remoteError struct {
	message string
	kind    error
}

func (e *remoteError) Error() string { return e.message }
func (e *remoteError) Unwrap() error { return e.kind }

// FromFailure undoes ToFailure.
func FromFailure(failure *tarnpb.Failure) error {
	for _, r := range reasons {
		if r.reason == failure.Reason {
			return &remoteError{failure.Message, r.err}
		}
	}
	return &remoteError{message: failure.Message}
}

// transportErrors are what gRPC's own statuses mean.
var transportErrors = map[codes.Code]error{
	codes.Canceled:          context.Canceled,
	codes.DeadlineExceeded:  context.DeadlineExceeded,
	codes.Unavailable:       errs.ErrUnavailable,
	codes.ResourceExhausted: errs.ErrTooLarge,
	codes.PermissionDenied:  errs.ErrDenied,
}

// FromStatus undoes ToStatus. An error that is no status, or nil, stays as it
// is. A broken connection matches errs.ErrUnavailable, although the call may
// have run.
func FromStatus(err error) error {
	s, ok := status.FromError(err)
	if !ok || err == nil {
		return err
	}
	for _, detail := range s.Details() {
		if failure, ok := detail.(*tarnpb.Failure); ok && failure.Reason != tarnpb.Failure_INTERNAL {
			return FromFailure(failure)
		}
	}
	return &remoteError{s.Message(), transportErrors[s.Code()]}
}
