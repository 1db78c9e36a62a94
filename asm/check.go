package asm

import "github.com/tensorbop/tensorbop/internal/cast"

// A check runs in two steps. A skip function, in assembly, passes over whole
// vectors that are certainly valid and returns how many elements they hold. The
// Go twin then takes the rest of the chunk, so it alone names an offender.

// CheckRows returns the index of the first row that is negative or not below
// limit, or -1.
func CheckRows(rows []int64, limit int64) int {
	raceRead(rows)
	return checkRows(cast.Unsigned(rows), uint64(max(limit, 0)))
}

func checkRows(rows []uint64, limit uint64) int {
	for i := 0; i < len(rows); {
		end := i + min(chunk, len(rows)-i)
		prefault(rows[i:end])
		if limit > 0 {
			i += skipRows(rows[i:end], min(limit-1, largestSkipped))
		}
		if bad := checkRowsGo(rows[i:end], limit); bad >= 0 {
			return i + bad
		}
		i = end
	}
	return -1
}

// largestSkipped bounds the numbers that skipRows and skipSpans accept. With two
// bits to spare a sum cannot overflow, and a negative difference shows in them.
const largestSkipped = 1<<62 - 1

// CheckSpans returns the first i for which offsets[i]+lengths[i], taken without
// overflow, exceeds size, or -1. It panics if the slices differ in length.
func CheckSpans(offsets, lengths []uint64, size uint64) int {
	if len(offsets) != len(lengths) {
		panic("asm: offsets and lengths differ in length")
	}
	raceRead(offsets)
	raceRead(lengths)
	for i := 0; i < len(offsets); {
		end := i + min(chunk, len(offsets)-i)
		prefault(offsets[i:end])
		prefault(lengths[i:end])
		i += skipSpans(offsets[i:end], lengths[i:end], min(size, largestSkipped))
		if bad := checkSpansGo(offsets[i:end], lengths[i:end], size); bad >= 0 {
			return i + bad
		}
		i = end
	}
	return -1
}

// maxPrefaultStride is about what the system reads ahead at a page fault. With a
// wider stride, most pages between the words need never be read.
const maxPrefaultStride = 128 << 10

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
	raceReadWords(b, stride, inside)
	for i := 0; i < inside; {
		end := i + min(chunk, inside-i)
		if stride <= maxPrefaultStride {
			prefault(b[i*stride : (end-1)*stride+4])
		}
		if i += skipStride(b[i*stride:], stride, end-i, want); i == end {
			continue
		}
		if bad := checkStrideGo(b[i*stride:], stride, end-i, want); bad >= 0 {
			return i + bad
		}
		i = end
	}
	if inside < n {
		return inside
	}
	return -1
}

// CheckBools returns the index of the first byte that is neither 0 nor 1, or -1.
func CheckBools(b []byte) int {
	raceRead(b)
	for i := 0; i < len(b); {
		end := i + min(chunk, len(b)-i)
		prefault(b[i:end])
		i += skipBools(b[i:end])
		if bad := checkBoolsGo(b[i:end]); bad >= 0 {
			return i + bad
		}
		i = end
	}
	return -1
}
