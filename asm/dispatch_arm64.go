//go:build !purego

package asm

// blockNEON is the fewest elements that a conversion kernel takes.
const blockNEON = 16

// detect needs no test: Go requires NEON of every arm64 CPU.
func detect() []Path { return []Path{NEON, Go} }

func f32ToBF16(dst []uint16, src []float32, _ bool) {
	if Current() == NEON && len(src) >= blockNEON {
		f32ToBF16NEON(dst, src)
	} else {
		f32ToBF16Go(dst, src)
	}
}

func bf16ToF32(dst []float32, src []uint16, _ bool) {
	if Current() == NEON && len(src) >= blockNEON {
		bf16ToF32NEON(dst, src)
	} else {
		bf16ToF32Go(dst, src)
	}
}

func f32ToF16(dst []uint16, src []float32, _ bool) {
	if Current() == NEON && len(src) >= blockNEON {
		f32ToF16NEON(dst, src)
	} else {
		f32ToF16Go(dst, src)
	}
}

func f16ToF32(dst []float32, src []uint16, _ bool) {
	if Current() == NEON && len(src) >= blockNEON {
		f16ToF32NEON(dst, src)
	} else {
		f16ToF32Go(dst, src)
	}
}

func skipRows(rows []uint64, last uint64) int {
	if Current() != NEON {
		return 0
	}
	return skipRowsNEON(rows, last)
}

func skipSpans(offsets, lengths []uint64, size uint64) int {
	if Current() != NEON {
		return 0
	}
	return skipSpansNEON(offsets, lengths, size)
}

func skipStride(b []byte, stride, n int, want uint32) int {
	if Current() != NEON {
		return 0
	}
	return skipStrideNEON(b, stride, n, want)
}

func skipBools(b []byte) int {
	if Current() != NEON {
		return 0
	}
	return skipBoolsNEON(b)
}

func markDiff(masks []uint64, lines []uint32, a, b []byte) int {
	if Current() != NEON {
		return markDiffGo(masks, lines, a, b)
	}
	return markDiffNEON(masks, lines, a, b)
}
