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
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The kinds of error that a [Client] returns, for [errors.Is]. A tensor that the
// server lacks matches [store.ErrNoTensor], a range outside one [tensor.ErrRange], a
// bad key [store.ErrKey], and a conversion that does not exist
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

type coded struct {
	kind error
	code rpc.Code
}

// codes gives a server's errors their codes. The first match counts.
var codes = []coded{
	{mmap.ErrChanged, rpc.Aborted},
	{mmap.ErrFault, rpc.DataLoss},
	{store.ErrCorrupt, rpc.DataLoss},
	{store.ErrNoTensor, rpc.NotFound},
	{tensor.ErrRange, rpc.OutOfRange},
	{store.ErrLimit, rpc.ResourceExhausted},
	{syscall.ENOSPC, rpc.ResourceExhausted},
	{syscall.EDQUOT, rpc.ResourceExhausted},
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

// withoutFolders returns a status that names the files at paths by their last
// elements, since where a server keeps them is none of its callers' business. The
// server's own interceptors and hooks can unwrap the original.
func withoutFolders(err error, paths []string) error {
	told := err.Error()
	if status, ok := errors.AsType[*rpc.Error](err); ok {
		told = status.Detail
	}
	if text := shorten(told, paths); text != told {
		return rpc.Errorf(rpc.CodeOf(err), "%w", reworded{err, text})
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

type reworded struct {
	cause error
	text  string
}

func (e reworded) Error() string { return e.text }
func (e reworded) Unwrap() error { return e.cause }

// kinds is the way back: what a code from the server means to a client.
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
	if !ok || !remote.Remote() || target == nil {
		return false
	}
	// Where one code has several causes, the detail tells them apart.
	words := strings.TrimSuffix(target.Error(), " operation") // a conversion just "is unsupported"
	return kinds[remote.Code] == target || strings.Contains(remote.Detail, words) &&
		slices.ContainsFunc(codes, func(c coded) bool { return c.code == remote.Code && errors.Is(c.kind, target) })
}

func failed(err error) error {
	if _, done := errors.AsType[clientError](err); done || err == nil {
		return err
	}
	return clientError{err}
}
