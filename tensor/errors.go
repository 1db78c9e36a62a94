package tensor

import (
	"errors"
	"fmt"
	"strings"
)

// The kinds of error, for [errors.Is]. A conversion that does not exist matches
// [errors.ErrUnsupported], and a dst that is too small [io.ErrShortBuffer].
var (
	// ErrDType reports a dtype that is unknown, or not the one asked for.
	ErrDType = errors.New("tensor: wrong dtype")
	// ErrShape reports a shape that is negative, overflows, disagrees with
	// the data, or would split a byte or a quantized block.
	ErrShape = errors.New("tensor: wrong shape")
	// ErrRange reports a row, dimension or range outside a tensor.
	ErrRange = errors.New("tensor: out of range")
	// ErrValue reports a BOOL element that is neither 0 nor 1.
	ErrValue = errors.New("tensor: invalid element")
)

// A failure is an error of one kind, which may name its tensor.
type failure struct {
	kind       error
	name, text string
}

func (f *failure) Error() string {
	if f.name == "" {
		return "tensor: " + f.text
	}
	return fmt.Sprintf("tensor %q: %s", f.name, f.text)
}

func (f *failure) Unwrap() error { return f.kind }

func fail(kind error, format string, args ...any) error {
	return &failure{kind: kind, text: fmt.Sprintf(format, args...)}
}

// named puts t's name into an error that fail has just made. It copies the name,
// which may be borrowed from a buffer.
func (t Tensor) named(err error) error {
	var f *failure
	if errors.As(err, &f) {
		f.name = strings.Clone(t.Name)
	}
	return err
}
