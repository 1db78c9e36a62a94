package codec

import (
	"encoding/binary"
	"math"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/wire"
)

// Input is the bytes being decoded, up to the end of the innermost message or
// union. Offsets count from the start of the outermost record.
type Input struct{ r cast.Region }

// NewInput returns b as an Input, which is a view of b.
func NewInput(b []byte) Input { return Input{cast.RegionOf(b)} }

// End returns the offset at which b ends.
func (b Input) End() int { return b.r.Len }

// left returns the number of bytes from at, which is at most b.End, to the end.
// It has 64 bits so that a count times a size can be compared with it.
func (b Input) left(at int) uint64 { return uint64(b.r.Len - at) }

// Upto returns b cut short at end, which is at most b.End.
func (b Input) Upto(end int) Input {
	b.r.Len = end
	return b
}

// Lacks reports whether fewer than n bytes are left from at.
func (b Input) Lacks(at int, n uint64) bool { return uint64(at)+n > uint64(b.r.Len) }

// Count reads a length or a count.
func (b Input) Count(at int) uint64 {
	if Native { // not through Uint32: each level of inlining may leave a no-op in the code
		return uint64(*cast.At[uint32](b.r, at))
	}
	return uint64(b.Uint32(at))
}

// Unended reports whether the message at offset at, which lies within b, ends in
// another byte than the end marker.
func (b Input) Unended(at int) bool { return *cast.At[byte](b.r, at+4+int(b.Count(at))-1) != 0 }

// Bool reads a bool.
func (b Input) Bool(at int) bool { return *cast.At[byte](b.r, at) != 0 }

// Uint8 reads a byte.
func (b Input) Uint8(at int) uint8 { return *cast.At[byte](b.r, at) }

// Uint16 reads 16 bits.
func (b Input) Uint16(at int) uint16 {
	if Native {
		return *cast.At[uint16](b.r, at)
	}
	return binary.LittleEndian.Uint16(cast.At[[2]byte](b.r, at)[:])
}

// Uint32 reads 32 bits.
func (b Input) Uint32(at int) uint32 {
	if Native {
		return *cast.At[uint32](b.r, at)
	}
	return binary.LittleEndian.Uint32(cast.At[[4]byte](b.r, at)[:])
}

// Uint64 reads 64 bits.
func (b Input) Uint64(at int) uint64 {
	if Native {
		return *cast.At[uint64](b.r, at)
	}
	return binary.LittleEndian.Uint64(cast.At[[8]byte](b.r, at)[:])
}

// Float32 reads a float32.
func (b Input) Float32(at int) float32 {
	if Native {
		return *cast.At[float32](b.r, at)
	}
	return math.Float32frombits(b.Uint32(at))
}

// Float64 reads a float64.
func (b Input) Float64(at int) float64 {
	if Native {
		return *cast.At[float64](b.r, at)
	}
	return math.Float64frombits(b.Uint64(at))
}

// Uint128 reads a uint128.
func (b Input) Uint128(at int) wire.Uint128 {
	return wire.Uint128{Lo: b.Uint64(at), Hi: b.Uint64(at + 8)}
}

// Int128 reads an int128.
func (b Input) Int128(at int) wire.Int128 {
	return wire.Int128{Lo: b.Uint64(at), Hi: int64(b.Uint64(at + 8))}
}

// UUID returns the address of a uuid within the input.
func (b Input) UUID(at int) *wire.UUID { return cast.At[wire.UUID](b.r, at) }

// Timestamp reads a timestamp, which may not be valid.
func (b Input) Timestamp(at int) wire.Timestamp {
	rest := b.Uint64(at + 8)
	return wire.Timestamp{Seconds: int64(b.Uint64(at)), Nanos: int32(rest), OffsetMillis: int32(rest >> 32)}
}

// Duration reads a duration, which may not be valid.
func (b Input) Duration(at int) wire.Duration {
	return wire.Duration{Seconds: int64(b.Uint64(at)), Nanos: int32(b.Uint32(at + 8))}
}

// Text returns a view of n bytes that are followed by at least one more.
func (b Input) Text(at, n int) string { return cast.StringAt(b.r, at, n) }

// View returns a view of n elements, never nil. T is a byte, or else the CPU is
// [Native] and T is laid out in memory as on the wire.
func View[T any](b Input, at, n int) []T { return cast.SliceOrEmpty[T](b.r, at, n) }

// InnerView is [View] for elements that are followed by the bytes of at least one
// more. It needs no test for an empty array, which then points to a whole T within b.
func InnerView[T any](b Input, at, n int) []T { return cast.SliceAt[T](b.r, at, n) }

// At returns the address of the T at offset at, under the conditions of [View].
// An inlined call that returns the value may leave a no-op in the code; this does not.
func At[T any](b Input, at int) *T { return cast.At[T](b.r, at) }
