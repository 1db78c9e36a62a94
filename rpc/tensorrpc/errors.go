package tensorrpc

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/catalog"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The kinds of error that a [Client] returns, for [errors.Is]. A tensor that the
// server lacks matches [store.ErrNoTensor], and a range outside one
// [tensor.ErrRange]. A status from the server is an [*rpc.Error] besides.
var (
	// ErrChanged reports that a served file was written to, that the catalogue was
	// replaced before a pull could resume, or that replicas differ.
	ErrChanged = errors.New("the content has changed")
	// ErrCorrupt reports bytes that fail a checksum, on the way or on the server's
	// disk, and a server that breaks the protocol.
	ErrCorrupt = errors.New("corrupt data")
	// ErrLimit reports tensors over the limit of [WithMaxSize].
	ErrLimit = errors.New("limit exceeded")
)

// ended reports the clean end of a stream. An error that merely wraps [io.EOF],
// from a handshake say, is none.
func ended(err error) bool { return err == io.EOF } //nolint:errorlint // see above

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrCorrupt, fmt.Errorf(format, args...))
}

// codes gives a server's errors their codes. The first match counts.
var codes = []struct {
	kind error
	code rpc.Code
}{
	{mmap.ErrChanged, rpc.Aborted},
	{mmap.ErrFault, rpc.DataLoss},
	{store.ErrCorrupt, rpc.DataLoss},
	{store.ErrNoTensor, rpc.NotFound},
	{tensor.ErrRange, rpc.OutOfRange},
	{store.ErrLimit, rpc.ResourceExhausted},
	{syscall.ENOSPC, rpc.ResourceExhausted},
	{fs.ErrExist, rpc.AlreadyExists},
	{catalog.ErrRequest, rpc.InvalidArgument},
	{store.ErrFormat, rpc.InvalidArgument},
	{store.ErrKey, rpc.InvalidArgument},
	{tensor.ErrDType, rpc.InvalidArgument},
	{tensor.ErrShape, rpc.InvalidArgument},
	{errors.ErrUnsupported, rpc.InvalidArgument},
}

// status returns a handler's error with the code that the caller is to see.
func status(err error) error {
	if err == nil {
		return nil
	}
	if _, ok := errors.AsType[*rpc.Error](err); ok && !errors.Is(err, mmap.ErrFault) {
		return err
	}
	for _, c := range codes {
		if errors.Is(err, c.kind) {
			return rpc.Errorf(c.code, "%w", err)
		}
	}
	return err
}

// kinds is the way back: what a code from the server means to a client.
var kinds = map[rpc.Code]error{
	rpc.Aborted:            ErrChanged,
	rpc.FailedPrecondition: ErrChanged,
	rpc.DataLoss:           ErrCorrupt,
	rpc.NotFound:           store.ErrNoTensor,
	rpc.OutOfRange:         tensor.ErrRange,
	rpc.AlreadyExists:      fs.ErrExist,
}

// A clientError is what a method of Client returns.
type clientError struct{ err error }

func (e clientError) Error() string { return "tensorrpc: " + e.err.Error() }
func (e clientError) Unwrap() error { return e.err }

func (e clientError) Is(target error) bool {
	if target == ErrChanged && errors.Is(e.err, mmap.ErrChanged) || target == ErrCorrupt && errors.Is(e.err, store.ErrCorrupt) {
		return true
	}
	remote, ok := errors.AsType[*rpc.Error](e.err)
	return ok && remote.Remote() && target != nil && kinds[remote.Code] == target
}

func failed(err error) error {
	if _, done := errors.AsType[clientError](err); done || err == nil {
		return err
	}
	return clientError{err}
}
