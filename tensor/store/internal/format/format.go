// Package format is what the parser of each file format has in common with
// package store: a parser reads a file's header or index from a source, and returns
// [Contents]: where each tensor lies.
//
// Parsers run under a fault guard, so they read lent bytes freely. Their
// errors leave out the file's name, which store adds.
package format

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
)

// ErrFormat is matched by every error from [Malformed].
var ErrFormat = errors.New("unreadable file")

// Malformed makes a parser's error match [ErrFormat] without adding to its text.
// Nil and the failure of a source pass through.
func Malformed(err error) error {
	if err == nil || source.Failed(err) {
		return err
	}
	return malformed{err}
}

type malformed struct{ error }

func (e malformed) Unwrap() []error { return []error{e.error, ErrFormat} }

// ErrLimit is matched by every error from [LimitError].
var ErrLimit = errors.New("limit exceeded")

// Options is what a parser needs besides the bytes. Store fills in the limits.
type Options struct {
	// Name is the file's name without folder or extension. It names a lone array.
	Name string
	// VoidDTypes are the dtypes of npy arrays stored as untyped bytes, one for each size.
	VoidDTypes []tensor.DType
	// MaxHeader bounds the bytes that describe the tensors (WithMaxHeaderSize).
	MaxHeader int64
	// MaxTensors bounds the number of tensors (WithMaxTensors).
	MaxTensors int
	// MaxDecoded bounds the bytes that are inflated, parsed or reordered into
	// memory, over the whole file (WithMaxDecodedSize).
	MaxDecoded int64
}

// MaxRank is the most dimensions that a stored tensor has, as in numpy.
const MaxRank = 64

// An Extent is a tensor, and where its bytes lie in the file.
type Extent struct {
	// Tensor's Data is nil if the elements lie in the file as they are. Otherwise it
	// is heap memory, into which they have been decoded.
	tensor.Tensor
	// Offset and Size lie within the file.
	Offset, Size int64
	// Keys, unless nil, holds a distinct key for each row.
	Keys []string
	// Check, if set, is the part of [Contents.Verify] that covers the tensor.
	Check func(*source.Reader) error
}

// Contents is a parsed file. None of its strings points into the file's bytes.
// Store checks that names are distinct and that each tensor has its shape's size.
type Contents struct {
	// Tensors are in the file's order.
	Tensors  []Extent
	Metadata map[string]string
	// Warnings tell of what was left out.
	Warnings []string
	// Verify, if set, checks the checksums that opening did not read.
	Verify func() error
}

// LimitError says that what, at got, is over a limit that option raises.
func LimitError(what string, got uint64, limit int64, option string) error {
	return fmt.Errorf("%w: %s is %d, over %d (raise it with store.%s)", ErrLimit, what, got, limit, option)
}

// CheckHeader returns the [LimitError] for a header of size bytes, if it is too large.
func (o Options) CheckHeader(size uint64) error {
	if size > uint64(o.MaxHeader) {
		return LimitError("the header's size", size, o.MaxHeader, "WithMaxHeaderSize")
	}
	return nil
}

// TooManyTensors is the [LimitError] for a file of count tensors.
func TooManyTensors(count uint64, o Options) error {
	return LimitError("the number of tensors", count, int64(o.MaxTensors), "WithMaxTensors")
}

// Declared is a tensor that is about to be written. Store has checked it.
type Declared struct {
	Name  string
	DType tensor.DType
	Shape tensor.Shape
	Size  int64
	// NullsSize is the size of the tensor's null bitmap, or 0 if it has none.
	NullsSize int64
}
