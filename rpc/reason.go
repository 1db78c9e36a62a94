package rpc

import (
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/rpc/internal/released"
)

// A Reason names a cause of failure more exactly than a [Code] does, and travels to
// the caller beside it. Declare one as a constant without spaces, such as
// "users.banned", and wrap it in a handler's error or list it in [Error.Reasons]. The
// caller then tests for it with [errors.Is]. Names that start with "rpc." are this
// package's: they describe one hop, so a handler does not pass them on.
type Reason string

// Error returns the reason's name.
func (r Reason) Error() string { return string(r) }

// ErrNoMethod tells a server that lacks the method from a handler's own [NotFound].
const ErrNoMethod Reason = "rpc.no-method"

const (
	reasonDeadline    Reason = "rpc.deadline"     // the call's deadline passed, by the server's clock
	reasonArrivedLate Reason = "rpc.arrived-late" // and did so long before the call came
)

// ownReasons returns the reasons that a handler passes on by returning e.
func (e *Error) ownReasons() []Reason {
	return slices.DeleteFunc(slices.Clone(e.Reasons), func(r Reason) bool { return e.remote && strings.HasPrefix(string(r), "rpc.") })
}

// encodeReasons returns the value of the metadata key that carries e's reasons.
func (e *Error) encodeReasons() (names string) {
	for _, r := range e.ownReasons() {
		names += " " + string(r)
	}
	return strings.ToValidUTF8(strings.TrimSpace(names), "\uFFFD")
}

// decodeReasons moves the reasons of a received status out of its metadata.
func (e *Error) decodeReasons() {
	for name := range strings.FieldsSeq(e.Metadata[keyReason]) {
		e.Reasons = append(e.Reasons, Reason(name))
	}
	if delete(e.Metadata, keyReason); len(e.Metadata) == 0 {
		e.Metadata = nil
	}
}

func (e *Error) hasReason(r Reason) bool {
	if e.remote && len(e.Reasons) == 0 {
		return released.Implies(string(r), e.Code.String(), e.Detail)
	}
	return slices.Contains(e.Reasons, r)
}
