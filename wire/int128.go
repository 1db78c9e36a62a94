package wire

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/big"
)

// Uint128 is an unsigned 128-bit integer.
type Uint128 struct{ Lo, Hi uint64 }

// Int128 is a signed 128-bit integer, in two's complement.
type Int128 struct {
	Lo uint64
	Hi int64
}

// NewInt128 returns v as an Int128.
func NewInt128(v int64) Int128 { return Int128{uint64(v), v >> 63} }

// Big returns the value of v.
func (v Uint128) Big() *big.Int { return join(new(big.Int).SetUint64(v.Hi), v.Lo) }

// Big returns the value of v.
func (v Int128) Big() *big.Int { return join(big.NewInt(v.Hi), v.Lo) }

// String returns v in decimal.
func (v Uint128) String() string { return v.Big().String() }

// String returns v in decimal.
func (v Int128) String() string { return v.Big().String() }

// Compare returns -1, 0 or 1 as v is below, equal to or above w.
func (v Uint128) Compare(w Uint128) int {
	return cmp.Or(cmp.Compare(v.Hi, w.Hi), cmp.Compare(v.Lo, w.Lo))
}

// Compare returns -1, 0 or 1 as v is below, equal to or above w.
func (v Int128) Compare(w Int128) int {
	return cmp.Or(cmp.Compare(v.Hi, w.Hi), cmp.Compare(v.Lo, w.Lo))
}

// MarshalText returns v in decimal.
func (v Uint128) MarshalText() ([]byte, error) { return v.Big().MarshalText() }

// MarshalText returns v in decimal.
func (v Int128) MarshalText() ([]byte, error) { return v.Big().MarshalText() }

// UnmarshalText reads a decimal number.
func (v *Uint128) UnmarshalText(text []byte) error {
	hi, lo := split(text)
	if hi == nil || !hi.IsUint64() {
		return fmt.Errorf("wire: %w: %.50q is not a uint128", ErrInvalid, text)
	}
	*v = Uint128{lo, hi.Uint64()}
	return nil
}

// UnmarshalText reads a decimal number.
func (v *Int128) UnmarshalText(text []byte) error {
	hi, lo := split(text)
	if hi == nil || !hi.IsInt64() {
		return fmt.Errorf("wire: %w: %.50q is not an int128", ErrInvalid, text)
	}
	*v = Int128{lo, hi.Int64()}
	return nil
}

func join(hi *big.Int, lo uint64) *big.Int {
	return hi.Add(hi.Lsh(hi, 64), new(big.Int).SetUint64(lo))
}

// split parses a decimal number as hi<<64 + lo. hi is nil if text is none.
func split(text []byte) (hi *big.Int, lo uint64) {
	const longest = 64 // parsing is quadratic, and no 128-bit number needs more
	if len(text) > longest {
		return nil, 0
	}
	n, ok := new(big.Int).SetString(string(text), 10)
	if !ok {
		return nil, 0
	}
	hi, low := n.DivMod(n, join(big.NewInt(1), 0), new(big.Int))
	return hi, binary.BigEndian.Uint64(low.FillBytes(make([]byte, 8)))
}
