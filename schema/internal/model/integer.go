package model

import (
	"math"
	"math/big"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// A literal has 64 bits for an integer. For a wider value they hold its low
// bits, and raw_value holds the whole in decimal.

// SetInteger stores n, a value of an integer type, in v.
func SetInteger(v *descriptor.LiteralValue, n *big.Int, kind descriptor.TypeKind) {
	v.IntValue = wire.Some(int64(LowBits(n)))
	if Integer(v, kind).Cmp(n) != 0 {
		v.RawValue = wire.Some(n.String())
	}
}

// Integer returns the value of a literal of an integer type.
func Integer(v *descriptor.LiteralValue, kind descriptor.TypeKind) *big.Int {
	const mostDigits = 40
	if raw := v.RawValue.Value; len(raw) <= mostDigits {
		if n, ok := new(big.Int).SetString(raw, 10); ok {
			return n
		}
	}
	if IsSigned(kind) {
		return big.NewInt(v.IntValue.Value)
	}
	return new(big.Int).SetUint64(uint64(v.IntValue.Value))
}

// IsWide reports whether v is an integer that needs more than 64 bits.
func IsWide(v *descriptor.LiteralValue) bool {
	return v != nil && v.Kind.Value == descriptor.LiteralKindInt && v.RawValue.Set
}

// LowBits returns the low 64 bits of n, in two's complement.
func LowBits(n *big.Int) uint64 {
	return new(big.Int).And(n, new(big.Int).SetUint64(math.MaxUint64)).Uint64()
}
