package rpc

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// A Code tells how a call ended. The numbers are gRPC's, and 17 to 255 are for
// applications.
type Code uint8

// The codes of the protocol.
const (
	OK Code = iota
	Cancelled
	Unknown
	InvalidArgument
	DeadlineExceeded
	NotFound
	AlreadyExists
	PermissionDenied
	ResourceExhausted
	FailedPrecondition
	Aborted
	OutOfRange
	Unimplemented
	Internal
	Unavailable
	DataLoss
	Unauthenticated
)

var codeNames = [...]string{
	"OK", "CANCELLED", "UNKNOWN", "INVALID_ARGUMENT", "DEADLINE_EXCEEDED", "NOT_FOUND", "ALREADY_EXISTS",
	"PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION", "ABORTED", "OUT_OF_RANGE",
	"UNIMPLEMENTED", "INTERNAL", "UNAVAILABLE", "DATA_LOSS", "UNAUTHENTICATED",
}

// String returns a name such as "NOT_FOUND", or "CODE_42".
func (c Code) String() string {
	if int(c) < len(codeNames) {
		return codeNames[c]
	}
	return "CODE_" + strconv.Itoa(int(c))
}

// An Error is the status of a failed call. A handler returns one to choose what
// its caller sees; any other error becomes [Internal], with the error's text.
type Error struct {
	errorSeam

	Code   Code
	Detail string
	// Metadata is the call's trailing metadata.
	Metadata Metadata
	// Reasons name the causes, for [errors.Is] on either side of the call.
	Reasons []Reason

	cause  error
	remote bool // the peer sent it
	notRun bool // no handler saw the call
}

// Errorf returns an [*Error] whose detail is formatted as by [fmt.Errorf]. An
// error wrapped with %w stays visible to [errors.Is] in this process, and a
// [Reason] to the caller too.
func Errorf(code Code, format string, args ...any) error {
	return newError(code, format, args...)
}

func newError(code Code, format string, args ...any) *Error {
	return causedBy(code, fmt.Errorf(format, args...))
}

func causedBy(code Code, cause error) *Error {
	e := &Error{Code: code, Detail: cause.Error(), cause: cause}
	if r, ok := errors.AsType[Reason](cause); ok {
		e.Reasons = []Reason{r}
	}
	return e
}

// Error returns a text such as "rpc: NOT_FOUND: no such row".
func (e *Error) Error() string {
	if e.Detail == "" {
		return "rpc: " + e.Code.String()
	}
	return "rpc: " + e.Code.String() + ": " + e.Detail
}

// Unwrap returns the error's local cause, if it has one.
func (e *Error) Unwrap() error { return e.cause }

// Is matches the error's reasons. It matches [context.Canceled] and
// [context.DeadlineExceeded] by code, since either side of a call may be the first to
// notice them.
func (e *Error) Is(target error) bool {
	if r, ok := target.(Reason); ok {
		return e.hasReason(r)
	}
	return target == context.Canceled && e.Code == Cancelled ||
		target == context.DeadlineExceeded && e.Code == DeadlineExceeded
}

// Remote reports whether the other side sent this status. If not, it arose
// here, from a lost connection for example.
func (e *Error) Remote() bool { return e.remote }

// CodeOf returns the code that err has as a call's status: [OK] for nil, an
// [*Error]'s own, that of a context's error, or else [Internal].
func CodeOf(err error) Code {
	if err == nil {
		return OK
	}
	return statusOf(err).Code
}

// statusOf returns err, which is not nil, as a status other than OK.
func statusOf(err error) *Error {
	code := Internal
	switch e, ok := errors.AsType[*Error](err); {
	case ok && e == nil:
		return &Error{Code: Internal, Detail: "a nil *rpc.Error was returned as an error"}
	case ok && e.Code == OK:
		return &Error{Code: Unknown, Detail: e.Detail, Metadata: e.Metadata, Reasons: e.Reasons, cause: err}
	case ok:
		return e
	case errors.Is(err, context.DeadlineExceeded):
		code = DeadlineExceeded
	case errors.Is(err, context.Canceled):
		code = Cancelled
	}
	return causedBy(code, err)
}

// detached returns e with strings of its own.
func (e *Error) detached() *Error {
	own := *e
	own.Detail, own.Metadata, own.cause = strings.Clone(e.Detail), e.Metadata.detached(), e
	return &own
}

// asError returns e as an error that is nil if e is.
func asError(e *Error) error {
	if e == nil {
		return nil
	}
	return e
}

// refusal returns the status of a call that no handler will see.
func refusal(code Code, format string, args ...any) *Error {
	e := newError(code, format, args...)
	e.notRun = true
	return e
}

var (
	// ErrServerClosed is what [Server.Serve] returns after Shutdown or Close.
	ErrServerClosed = errors.New("rpc: server closed")

	errShutdown      = &Error{Code: Unavailable, Detail: "the server is shutting down"}
	errDeadline      = &Error{Code: DeadlineExceeded, Detail: "the deadline has passed"}
	errCallEnded     = &Error{Code: Cancelled, Detail: "the call has ended"}
	errPeerGone      = &Error{Code: Cancelled, Detail: "the client closed the connection"}
	errPeerCancelled = &Error{Code: Cancelled, Detail: "the client cancelled the call"}
	errClosed        = &Error{Code: Cancelled, Detail: "the client is closed"}
)
