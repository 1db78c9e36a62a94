package tensor

import (
	"math"
	"math/bits"
	"strconv"
	"strings"
)

// A Shape lists a tensor's dimensions in elements, outermost first. An empty
// shape is a scalar, which has one element.
type Shape []int64

// Elements returns the product of the dimensions. It fails if one is negative,
// or if the product of those that are not zero overflows an int64.
func (s Shape) Elements() (int64, error) {
	n, empty := int64(1), false
	for _, dim := range s {
		ok := true
		switch {
		case dim < 0:
			return 0, fail(ErrShape, "shape %s has a negative dimension", s.brief())
		case dim == 0:
			empty = true
		default:
			n, ok = multiply(n, dim)
		}
		if !ok {
			return 0, fail(ErrShape, "the product of shape %s overflows: more than %d elements", s.brief(), int64(math.MaxInt64))
		}
	}
	if empty {
		return 0, nil
	}
	return n, nil
}

// With returns a copy of s in which dimension dim is n. It panics if s has no
// such dimension.
func (s Shape) With(dim int, n int64) Shape {
	out := make(Shape, len(s))
	copy(out, s)
	out[dim] = n
	return out
}

// String returns s in the form "[2, 3]".
func (s Shape) String() string {
	b := []byte{'['}
	for i, dim := range s {
		if i > 0 {
			b = append(b, ", "...)
		}
		b = strconv.AppendInt(b, dim, 10)
	}
	return string(append(b, ']'))
}

// brief is String for errors, where a hostile shape must not fill a log.
func (s Shape) brief() string {
	const most = 16
	if len(s) <= most {
		return s.String()
	}
	return strings.TrimSuffix(s[:most].String(), "]") + ", ...]"
}

// multiply returns a*b for numbers that are not negative, and whether it fits.
func multiply(a, b int64) (int64, bool) {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	return int64(lo), hi == 0 && lo <= math.MaxInt64
}
