//go:build !purego

package asm

import "github.com/klauspost/cpuid/v2"

// The kernels are called by name: through a function value, their arguments
// would escape to the heap.

// The fewest elements that a conversion kernel takes.
const (
	blockAVX2   = 16
	blockAVX512 = 32
)

func detect() []Path {
	switch {
	case !cpuid.CPU.Supports(cpuid.AVX2, cpuid.F16C):
		return []Path{Go}
	case !cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL):
		return []Path{AVX2, Go}
	}
	return []Path{AVX512, AVX2, Go}
}

// widest returns the best path allowed whose block fits in n elements.
func widest(n int) Path {
	switch p := Current(); {
	case n < blockAVX2:
		return Go
	case n < blockAVX512:
		return min(p, AVX2)
	default:
		return p
	}
}

func f32ToBF16(dst []uint16, src []float32, stream bool) {
	switch widest(len(src)) {
	case AVX512:
		f32ToBF16AVX512(dst, src, stream)
	case AVX2:
		f32ToBF16AVX2(dst, src, stream)
	default:
		f32ToBF16Go(dst, src)
	}
}

func bf16ToF32(dst []float32, src []uint16, stream bool) {
	switch widest(len(src)) {
	case AVX512:
		bf16ToF32AVX512(dst, src, stream)
	case AVX2:
		bf16ToF32AVX2(dst, src, stream)
	default:
		bf16ToF32Go(dst, src)
	}
}

func f32ToF16(dst []uint16, src []float32, stream bool) {
	switch widest(len(src)) {
	case AVX512:
		f32ToF16AVX512(dst, src, stream)
	case AVX2:
		f32ToF16AVX2(dst, src, stream)
	default:
		f32ToF16Go(dst, src)
	}
}

func f16ToF32(dst []float32, src []uint16, stream bool) {
	switch widest(len(src)) {
	case AVX512:
		f16ToF32AVX512(dst, src, stream)
	case AVX2:
		f16ToF32AVX2(dst, src, stream)
	default:
		f16ToF32Go(dst, src)
	}
}

func skipRows(rows []uint64, last uint64) int {
	switch Current() {
	case AVX512:
		return skipRowsAVX512(rows, last)
	case AVX2:
		return skipRowsAVX2(rows, last)
	default:
		return 0
	}
}

func skipSpans(offsets, lengths []uint64, size uint64) int {
	switch Current() {
	case AVX512:
		return skipSpansAVX512(offsets, lengths, size)
	case AVX2:
		return skipSpansAVX2(offsets, lengths, size)
	default:
		return 0
	}
}

func skipStride(b []byte, stride, n int, want uint32) int {
	switch Current() {
	case AVX512:
		return skipStrideAVX512(b, stride, n, want)
	case AVX2:
		return skipStrideAVX2(b, stride, n, want)
	default:
		return 0
	}
}

func skipBools(b []byte) int {
	switch Current() {
	case AVX512:
		return skipBoolsAVX512(b)
	case AVX2:
		return skipBoolsAVX2(b)
	default:
		return 0
	}
}

func markDiff(masks []uint64, lines []uint32, a, b []byte) int {
	switch Current() {
	case AVX512:
		return markDiffAVX512(masks, lines, a, b)
	case AVX2:
		return markDiffAVX2(masks, lines, a, b)
	default:
		return markDiffGo(masks, lines, a, b)
	}
}
