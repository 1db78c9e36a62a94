package format

import (
	"errors"
	"fmt"
)

// ErrCorrupt is matched by every [CorruptError].
var ErrCorrupt = errors.New("corrupt")

// CorruptError says which bytes of a file fail a check.
type CorruptError struct {
	// Offset and Size give a range of the file that holds the damage.
	Offset, Size int64
	// Part names what is stored there, and Cause the check that failed.
	Part, Cause string
}

func (e *CorruptError) Error() string {
	return fmt.Sprintf("corrupt: %s in bytes %d to %d (%s)", e.Cause, e.Offset, e.Offset+e.Size-1, e.Part)
}

// Unwrap returns [ErrCorrupt].
func (e *CorruptError) Unwrap() error { return ErrCorrupt }
