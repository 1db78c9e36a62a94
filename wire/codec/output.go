package codec

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/wire"
)

// Extend returns b with n more bytes, which the caller must overwrite.
func Extend(b []byte, n int) []byte {
	if uint(len(b)+n) <= uint(cap(b)) {
		return b[:len(b)+n]
	}
	return append(b, make([]byte, n)...)
}

// PutBool writes a bool.
func PutBool(b []byte, at int, v bool) { *cast.At[bool](cast.RegionOf(b), at) = v }

// PutUint8 writes a byte.
func PutUint8(b []byte, at int, v uint8) { *cast.At[uint8](cast.RegionOf(b), at) = v }

// PutUint16 writes 16 bits.
func PutUint16(b []byte, at int, v uint16) {
	if Native {
		*cast.At[uint16](cast.RegionOf(b), at) = v
	} else {
		binary.LittleEndian.PutUint16(b[at:], v)
	}
}

// PutUint32 writes 32 bits.
func PutUint32(b []byte, at int, v uint32) {
	if Native {
		*cast.At[uint32](cast.RegionOf(b), at) = v
	} else {
		binary.LittleEndian.PutUint32(b[at:], v)
	}
}

// PutUint64 writes 64 bits.
func PutUint64(b []byte, at int, v uint64) {
	if Native {
		*cast.At[uint64](cast.RegionOf(b), at) = v
	} else {
		binary.LittleEndian.PutUint64(b[at:], v)
	}
}

// PutFloat32 writes a float32.
func PutFloat32(b []byte, at int, v float32) { PutUint32(b, at, math.Float32bits(v)) }

// PutFloat64 writes a float64.
func PutFloat64(b []byte, at int, v float64) { PutUint64(b, at, math.Float64bits(v)) }

// PutUint128 writes a uint128.
func PutUint128(b []byte, at int, v wire.Uint128) {
	PutUint64(b, at, v.Lo)
	PutUint64(b, at+8, v.Hi)
}

// PutInt128 writes an int128.
func PutInt128(b []byte, at int, v wire.Int128) {
	PutUint64(b, at, v.Lo)
	PutUint64(b, at+8, uint64(v.Hi))
}

// PutUUID writes a uuid.
func PutUUID(b []byte, at int, v *wire.UUID) { *cast.At[wire.UUID](cast.RegionOf(b), at) = *v }

// PutTimestamp writes a timestamp.
func PutTimestamp(b []byte, at int, v wire.Timestamp) {
	PutUint64(b, at, uint64(v.Seconds))
	PutUint64(b, at+8, uint64(uint32(v.Nanos))|uint64(v.OffsetMillis)<<32)
}

// PutDuration writes a duration.
func PutDuration(b []byte, at int, v wire.Duration) {
	PutUint64(b, at, uint64(v.Seconds))
	PutUint32(b, at+8, uint32(v.Nanos))
}

// PutText writes the bytes of a string, which must be followed by at least one more.
func PutText(b []byte, at int, v string) {
	copy(cast.SliceAt[byte](cast.RegionOf(b), at, len(v)), v)
}

// AppendSwapped appends numbers on a CPU that is not [LittleEndian].
func AppendSwapped[T wire.Number](b []byte, v []T) []byte {
	at := len(b)
	b = append(b, cast.Bytes(v)...)
	swap(b[at:], cast.SizeOf[T]())
	return b
}

// Bytes returns the memory of v, whose elements hold no pointers. It lives as
// long as v.
func Bytes[T any](v []T) []byte { return cast.RawBytes(v) }

// Fits reports whether a record that extended b to out is within wire.MaxRecordSize.
func Fits(b, out []byte) bool { return uint(len(out)-len(b)) <= wire.MaxRecordSize }

// Refuse returns the error for a value that cannot be encoded.
//
//go:noinline
func Refuse(field, what string) error {
	return &wire.Error{Field: field, Offset: -1, Err: fmt.Errorf("%w: %s", wire.ErrInvalid, what)}
}
