package asm

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/x448/float16"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// The pure Go twins define the bits that every other path must give. They see
// float32 as integers, so that no CPU quiets a NaN on the way.

func f32ToBF16Go(dst []uint16, src []float32) {
	dst = dst[:len(src)]
	for i, x := range cast.Slice[uint32](cast.Bytes(src)) {
		y := (x + 0x7FFF + x>>16&1) >> 16
		if x&0x7FFFFFFF > 0x7F800000 {
			y = x>>16 | 0x40
		}
		dst[i] = uint16(y)
	}
}

func bf16ToF32Go(dst []float32, src []uint16) {
	out := cast.Slice[uint32](cast.Bytes(dst))[:len(src)]
	for i, x := range src {
		out[i] = uint32(x) << 16
	}
}

func f32ToF16Go(dst []uint16, src []float32) {
	dst = dst[:len(src)]
	for i, x := range src {
		dst[i] = float16.Fromfloat32(x).Bits()
	}
}

func f16ToF32Go(dst []float32, src []uint16) {
	dst = dst[:len(src)]
	for i, x := range src {
		dst[i] = float16.Frombits(x).Float32()
	}
}

func checkRowsGo(rows []uint64, limit uint64) int {
	for i, row := range rows {
		if row >= limit {
			return i
		}
	}
	return -1
}

func checkSpansGo(offsets, lengths []uint64, size uint64) int {
	lengths = lengths[:len(offsets)]
	for i, offset := range offsets {
		if offset > size || lengths[i] > size-offset {
			return i
		}
	}
	return -1
}

// wordsInside returns how many of n words, stride apart, fit in size bytes.
func wordsInside(size, stride, n int) int {
	if size < 4 || n == 0 {
		return 0
	}
	if hi, last := bits.Mul(uint(n-1), uint(stride)); hi == 0 && last <= uint(size-4) {
		return n
	}
	return (size-4)/stride + 1
}

func checkStrideGo(b []byte, stride, n int, want uint32) int {
	for i := range n {
		if binary.LittleEndian.Uint32(b[i*stride:]) != want {
			return i
		}
	}
	return -1
}

func checkBoolsGo(b []byte) int {
	const spareBits = math.MaxUint64 / 0xFF * 0xFE
	i := 0
	for i+8 <= len(b) && binary.LittleEndian.Uint64(b[i:])&spareBits == 0 {
		i += 8
	}
	for ; i < len(b); i++ {
		if b[i] > 1 {
			return i
		}
	}
	return -1
}

// markDiffGo takes whole lines. For each that differs it notes the mask and the offset.
func markDiffGo(masks []uint64, lines []uint32, a, b []byte) (marked int) {
	const (
		low7   = math.MaxUint64 / 0xFF * 0x7F
		gather = 0x0002_0408_1020_4081 // moves the top bit of each byte into the top byte
	)
	for at := 0; at < len(a); at += lineSize {
		x, y := (*[lineSize]byte)(a[at:]), (*[lineSize]byte)(b[at:])
		if *x == *y {
			continue
		}
		var mask uint64
		for i := 0; i < lineSize; i += 8 {
			d := binary.LittleEndian.Uint64(x[i:]) ^ binary.LittleEndian.Uint64(y[i:])
			mask |= (d&low7 + low7 | d) &^ low7 * gather >> 56 << i
		}
		masks[marked], lines[marked] = mask, uint32(at)
		marked++
	}
	return marked
}
