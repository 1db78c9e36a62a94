package asm

// CheckRows returns the index of the first row that is not below limit, or -1.
func CheckRows(rows []uint64, limit uint64) int { return checkRowsGo(rows, limit) }

// CheckSpans returns the first i for which offsets[i]+lengths[i], taken without
// overflow, exceeds size, or -1. It panics if the slices differ in length.
func CheckSpans(offsets, lengths []uint64, size uint64) int {
	if len(offsets) != len(lengths) {
		panic("asm: offsets and lengths differ in length")
	}
	return checkSpansGo(offsets, lengths, size)
}

// CheckStride returns the first i below n for which the little-endian uint32 at
// b[i*stride:] is not want or does not lie inside b, or -1. It panics if stride
// or n is negative.
//
// When every count in a run of length-prefixed vectors is the same, the run can
// be read as one strided matrix.
func CheckStride(b []byte, stride, n int, want uint32) int {
	if stride < 0 || n < 0 {
		panic("asm: negative stride or count")
	}
	inside := wordsInside(len(b), stride, n)
	if i := checkStrideGo(b, stride, inside, want); i >= 0 || inside == n {
		return i
	}
	return inside
}

// CheckBools returns the index of the first byte that is neither 0 nor 1, or -1.
func CheckBools(b []byte) int { return checkBoolsGo(b) }
