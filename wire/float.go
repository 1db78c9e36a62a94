package wire

import (
	"math"
	"strconv"

	"github.com/x448/float16"
)

// Float16 is the bits of an IEEE 754 half-precision number.
type Float16 = float16.Float16

// NewFloat16 rounds f to the nearest Float16, ties to even.
func NewFloat16(f float32) Float16 { return float16.Fromfloat32(f) }

// BFloat16 is the bits of a brain floating-point number: the upper half of a
// float32. A conversion such as BFloat16(1) gives those bits, not that value;
// use [NewBFloat16], or package tensor for whole slices.
type BFloat16 uint16

// NewBFloat16 rounds f to the nearest BFloat16, ties to even. It keeps
// subnormals, and a NaN stays a NaN.
func NewBFloat16(f float32) BFloat16 {
	const quiet = 0x40
	bits := math.Float32bits(f)
	if bits&0x7fffffff > 0x7f800000 {
		return BFloat16(bits>>16 | quiet)
	}
	return BFloat16((bits + 0x7fff + bits>>16&1) >> 16)
}

// Float32 returns the exact value of f.
func (f BFloat16) Float32() float32 { return math.Float32frombits(uint32(f) << 16) }

// String returns the value of f in decimal.
func (f BFloat16) String() string { return strconv.FormatFloat(float64(f.Float32()), 'g', -1, 32) }
