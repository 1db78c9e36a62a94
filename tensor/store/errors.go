package store

import (
	"errors"
	"strings"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
)

// The kinds of error, for errors.Is. Using a closed file or a finished writer
// matches fs.ErrClosed, and a row or byte out of range tensor.ErrRange.
var (
	// ErrFormat reports a file that is malformed, or not a tensor file at all.
	ErrFormat = format.ErrFormat
	// ErrCorrupt reports a .tbop or npz file that fails a check. See [CorruptError].
	ErrCorrupt = format.ErrCorrupt
	// ErrLimit reports a file over a limit. The text names the option that
	// raises it, if there is one.
	ErrLimit = format.ErrLimit
	// ErrNoTensor reports a name that the file or writer does not have.
	ErrNoTensor = errors.New("no such tensor")
	// ErrNoKey reports a key that no row has.
	ErrNoKey = errors.New("no such key")
	// ErrKey reports a key of the wrong kind, one that is invalid or repeated,
	// or keys used with a tensor that has none.
	ErrKey = errors.New("bad key")
	// ErrNull reports a null that a call cannot tell from a value, or that a format
	// cannot hold.
	ErrNull = errors.New("null value")
	// ErrNoRecords reports a file that holds tensors, not records.
	ErrNoRecords = tbop.ErrNoRecords
	// ErrRecordType reports a record of another type than the file's.
	ErrRecordType = errors.New("wrong type of record")
	// ErrIncomplete reports a commit with bytes or keys missing.
	ErrIncomplete = errors.New("incomplete")
)

// CorruptError says where a .tbop or npz file is damaged. It matches [ErrCorrupt].
type CorruptError struct {
	// Offset and Size give a range of the file that holds the damage.
	Offset, Size int64
	// Part names what is stored there, such as some rows of a tensor, and Cause
	// the check that failed. Both are for people, and their wording may change.
	Part, Cause string
}

// Error gives the cause, the range and the part.
func (e *CorruptError) Error() string { return (*format.CorruptError)(e).Error() }

// Unwrap returns [ErrCorrupt].
func (e *CorruptError) Unwrap() error { return ErrCorrupt }

// A fileError is an error with the name of its file before it.
type fileError struct {
	name string
	err  error
}

// inFile puts a file's name before an error, unless that is nil. Every error of
// a parser passes through it.
func inFile(name string, err error) error {
	if err == nil {
		return nil
	}
	return &fileError{name, err}
}

func (e *fileError) Error() string {
	text := e.err.Error()
	if named, ok := errors.AsType[*source.NamedError](e.err); ok && strings.HasPrefix(text, named.Name+": ") {
		return text // it names the object, which is the file or one of its shards
	}
	return e.name + ": " + text
}

func (e *fileError) Unwrap() error { return e.err }

// As gives a parser's report of damage as a [*CorruptError].
func (e *fileError) As(target any) bool {
	want, ok := target.(**CorruptError)
	if !ok {
		return false
	}
	found, ok := errors.AsType[*format.CorruptError](e.err)
	if ok {
		*want = (*CorruptError)(found)
	}
	return ok
}
