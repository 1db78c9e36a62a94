package retype

import (
	"encoding/binary"
	"math"

	"github.com/tensorbop/tensorbop/tensor"
)

// AllZero reports whether every element of b, which has the float dtype d, is 0 or -0.
func AllZero(b []byte, d tensor.DType) bool {
	_, size := d.Block()
	mask := ^(lowestBits(size) << (8*size - 1))
	if d == tensor.F8E4M3FNUZ || d == tensor.F8E5M2FNUZ { // the sign bit alone is their NaN
		mask = math.MaxUint64
	}
	for ; len(b) >= 8; b = b[8:] {
		if binary.LittleEndian.Uint64(b)&mask != 0 {
			return false
		}
	}
	var tail [8]byte
	copy(tail[:], b)
	return binary.LittleEndian.Uint64(tail[:])&mask == 0
}

// lowestBits returns a word that has the lowest bit of each element of size bytes set.
func lowestBits(size int) uint64 { return math.MaxUint64 / (uint64(1)<<(8*size) - 1) }
