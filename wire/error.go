package wire

import (
	"errors"
	"fmt"
	"strings"
)

// The kinds of [Error], for [errors.Is].
var (
	// ErrTruncated means that a value runs past the end of the input, or of the
	// message or union that holds it.
	ErrTruncated = errors.New("truncated")
	// ErrInvalid means bytes or a value that the format does not allow.
	ErrInvalid = errors.New("invalid")
	// ErrLimit means that a limit was exceeded. The error's text names it.
	ErrLimit = errors.New("over a limit")
)

// Error says why and where a record could not be decoded or encoded. It holds
// no view of the input.
type Error struct {
	// Field is the place in the schema: "Type", "Type.field", or for fields that
	// are checked together "Type.first..last". It may be empty.
	Field string
	// Offset is the place in the input, or -1 when encoding.
	Offset int
	// Err wraps [ErrTruncated], [ErrInvalid] or [ErrLimit], or is the failure of
	// the arena's allocator.
	Err error
}

func (e *Error) Error() string {
	place := e.Field
	if e.Offset >= 0 {
		place = strings.TrimSpace(fmt.Sprintf("%s at byte %d", place, e.Offset))
	}
	if place == "" {
		return "wire: " + e.Err.Error()
	}
	return "wire: " + place + ": " + e.Err.Error()
}

// Unwrap returns e.Err.
func (e *Error) Unwrap() error { return e.Err }

func tooLarge(size int) error {
	return &Error{Offset: -1, Err: fmt.Errorf("%w: the record takes %d bytes and the format allows %d; split it",
		ErrLimit, uint(size), uint32(MaxRecordSize))}
}
