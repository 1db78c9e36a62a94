package store

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
)

// The kinds of error, for errors.Is. Using a closed file or a finished writer
// matches fs.ErrClosed, and a row or byte out of range tensor.ErrRange.
var (
	// ErrFormat reports a file that is malformed, or not a tensor file at all.
	ErrFormat = errors.New("store: unreadable file")
	// ErrCorrupt reports a .tbop file that fails a check. See [CorruptError].
	ErrCorrupt = format.ErrCorrupt
	// ErrLimit reports a file over a limit. The text names the option to raise.
	ErrLimit = format.ErrLimit
	// ErrNoTensor reports a name that the file or writer does not have.
	ErrNoTensor = errors.New("no such tensor")
	// ErrNoKey reports a key that no row has.
	ErrNoKey = errors.New("no such key")
	// ErrKey reports a key of the wrong kind, one that is invalid or repeated,
	// or keys used with a tensor that has none.
	ErrKey = errors.New("bad key")
	// ErrNoRecords reports a file that holds tensors, not records.
	ErrNoRecords = tbop.ErrNoRecords
	// ErrRecordType reports a record of another type than the file's.
	ErrRecordType = errors.New("wrong type of record")
	// ErrIncomplete reports a commit with bytes or keys missing.
	ErrIncomplete = errors.New("incomplete")
)

// CorruptError says where a .tbop file is damaged: within the Size bytes at
// Offset, which hold Part ("tensor "w", rows 64 to 127", say). It matches
// [ErrCorrupt].
type CorruptError = format.CorruptError

// malformed makes a parser's error match ErrFormat without adding to its text.
type malformed struct{ error }

func (e malformed) Unwrap() []error { return []error{e.error, ErrFormat} }

// inFile puts a file's name before an error, unless that is nil.
func inFile(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}
