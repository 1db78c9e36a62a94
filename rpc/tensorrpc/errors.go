package tensorrpc

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The kinds of error that a [Client] returns, for [errors.Is]. A tensor that the
// server lacks matches [store.ErrNoTensor], a range outside one [tensor.ErrRange], a
// bad key [store.ErrKey], a null that the call cannot report [store.ErrNull], and a conversion that does not exist
// [errors.ErrUnsupported]. A status from the server is an [*rpc.Error] besides.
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

// A cause is a kind of error, with the code and the reason by which it crosses the wire.
type cause struct {
	kind   error
	code   rpc.Code
	reason rpc.Reason
}

// causes is in order of precedence: the first that an error matches gives its code.
var causes = []cause{
	{mmap.ErrChanged, rpc.Aborted, "tensor.changed"},
	{mmap.ErrFault, rpc.DataLoss, "tensor.fault"},
	{store.ErrCorrupt, rpc.DataLoss, "tensor.corrupt"},
	{repo.ErrNoVersion, rpc.FailedPrecondition, "tensor.no-version"},
	{repo.ErrUnknownBase, rpc.NotFound, "tensor.unknown-base"},
	{store.ErrNoTensor, rpc.NotFound, "tensor.no-tensor"},
	{store.ErrNotHeld, rpc.OutOfRange, "tensor.not-held"},
	{tensor.ErrRange, rpc.OutOfRange, "tensor.range"},
	{store.ErrLimit, rpc.ResourceExhausted, "tensor.limit"},
	{syscall.ENOSPC, rpc.ResourceExhausted, "tensor.no-space"},
	{syscall.EDQUOT, rpc.ResourceExhausted, "tensor.quota"},
	{fs.ErrExist, rpc.AlreadyExists, "tensor.exists"},
	{catalog.ErrRequest, rpc.InvalidArgument, "tensor.request"},
	{store.ErrFormat, rpc.InvalidArgument, "tensor.format"},
	{store.ErrKey, rpc.InvalidArgument, "tensor.key"},
	{store.ErrNull, rpc.InvalidArgument, "tensor.null"},
	{tensor.ErrDType, rpc.InvalidArgument, "tensor.dtype"},
	{tensor.ErrShape, rpc.InvalidArgument, "tensor.shape"},
	{errors.ErrUnsupported, rpc.InvalidArgument, "tensor.unsupported"},
}

// status returns a handler's error with the code and the reasons that the caller is to see.
func status(err error) error {
	if _, ok := errors.AsType[*rpc.Error](err); ok && !errors.Is(err, mmap.ErrFault) {
		return err
	}
	var code rpc.Code
	var reasons []rpc.Reason
	for _, c := range causes {
		if errors.Is(err, c.kind) && (reasons == nil || c.code == code) {
			code, reasons = c.code, append(reasons, c.reason)
		}
	}
	if reasons == nil {
		return err
	}
	return newStatus(err, code, err.Error(), reasons)
}

// newStatus returns a status from which the server's own interceptors and hooks can
// unwrap err.
func newStatus(err error, code rpc.Code, detail string, reasons []rpc.Reason) error {
	e, _ := errors.AsType[*rpc.Error](rpc.Errorf(code, "%w", err))
	e.Detail, e.Reasons = detail, reasons
	return e
}

// badRequest returns an INVALID_ARGUMENT status. It has a reason, so that no client
// searches a detail that quotes the request for one.
func badRequest(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	return newStatus(err, rpc.InvalidArgument, err.Error(), []rpc.Reason{"tensor.request"})
}

// withoutFolders returns a status that names the files at paths by their last
// elements, since where a server keeps them is none of its callers' business.
func withoutFolders(err error, paths []string) error {
	told, ok := errors.AsType[*rpc.Error](err)
	if !ok {
		told = &rpc.Error{Detail: err.Error()}
	}
	if text := shorten(told.Detail, paths); text != told.Detail {
		return newStatus(err, rpc.CodeOf(err), text, told.Reasons)
	}
	return err
}

// shorten leaves in text only the last element of each of paths.
func shorten(text string, paths []string) string {
	named := slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return path == "" || !strings.Contains(text, path) })
	slices.SortFunc(named, func(a, b string) int { return len(b) - len(a) }) // one may be part of another
	for _, path := range named {
		text = strings.ReplaceAll(text, path, filepath.Base(path))
	}
	return text
}

// kinds holds what a server's code means to a client, whatever its reason.
var kinds = map[rpc.Code]error{
	rpc.Aborted:            ErrChanged,
	rpc.FailedPrecondition: ErrChanged,
	rpc.DataLoss:           ErrCorrupt,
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
	if !ok || !remote.Remote() || target == nil || errors.Is(remote, rpc.Reason("rpc.wrong-scheme")) {
		return false
	}
	return kinds[remote.Code] == target ||
		slices.ContainsFunc(causes, func(c cause) bool { return errors.Is(c.kind, target) && errors.Is(remote, c.reason) })
}

func failed(err error) error {
	if _, done := errors.AsType[clientError](err); done || err == nil {
		return err
	}
	return clientError{err}
}
