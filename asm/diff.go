package asm

import (
	"math"
	"math/bits"
)

// Comparing runs in two steps. A mark function passes over whole lines, and without a
// branch notes those that differ, each with a mask that has a bit for each byte that
// does. Go then turns the masks into indexes.
const (
	lineSize  = 64
	markLines = 256 // at a time, so that the notes stay in the first-level cache
)

// Diff compares a and b as elements of size bytes, bit for bit. It writes the indexes
// of the elements that differ to the start of dst, ascending, and returns their number.
//
// It panics unless size is 1, 2, 4 or 8, a and b hold the same whole number of
// elements, at most 2^32, and dst has room for them all.
func Diff(dst []uint32, a, b []byte, size int) int {
	switch {
	case size != 1 && size != 2 && size != 4 && size != 8:
		panic("asm: the size of an element is not 1, 2, 4 or 8")
	case len(a) != len(b) || len(a)%size != 0 || uint64(len(a)/size) > math.MaxUint32+1:
		panic("asm: the inputs differ in length, end within an element, or are too long")
	case len(dst) < len(a)/size:
		panic("asm: dst is too short")
	}
	raceRead(a)
	raceRead(b)
	var (
		masks [markLines]uint64
		lines [markLines]uint32
		shift = uint(bits.TrailingZeros(uint(size)))
		// Of each element's bits in a mask, top has the highest, and rest the others.
		top   = uint64(math.MaxUint64) / (1<<size - 1) << (size - 1)
		rest  = ^top
		count = 0
	)
	for at := 0; at < len(a); {
		if at%chunk == 0 {
			prefault(a[at:][:min(chunk, len(a)-at)])
			prefault(b[at:][:min(chunk, len(a)-at)])
		}
		n, marked := min(markLines*lineSize, len(a)-at), 0
		if n >= lineSize {
			n &^= lineSize - 1
			marked = markDiff(masks[:], lines[:], a[at:at+n], b[at:at+n])
		} else {
			var lastA, lastB [lineSize]byte
			copy(lastA[:], a[at:])
			copy(lastB[:], b[at:])
			marked = markDiff(masks[:], lines[:], lastA[:], lastB[:])
		}
		for i, mask := range masks[:marked] {
			first := uint32((at + int(lines[i])) >> (shift & 3))
			for mask = (mask&rest + rest | mask) & top; mask != 0; mask &= mask - 1 {
				dst[count] = first + uint32(bits.TrailingZeros64(mask))>>(shift&3)
				count++
			}
		}
		at += n
	}
	return count
}
