package codec

import (
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/wire"
)

// A batch is an array of structs that each hold one numeric array among fields
// of fixed size. Walking it is a chain of loads that each wait for the last.
// When all the arrays are equally long, their counts lie at a fixed stride and
// can be checked at once.

// minBatch is the number of structs from which checking them at once pays.
const minBatch = 16

// Uniform reports whether the n structs at offset at lie within b and hold
// equally long arrays, and how long. Each has its count at offset count, and
// fixed bytes in all beside its elements of the given size. b must have been
// checked for n*fixed bytes. For a few structs it does not look, and says no.
func Uniform(b Input, at int, n uint64, count, fixed, size int) (cols uint64, ok bool) {
	if n >= minBatch {
		cols, ok = uniform(b, at, n, count, fixed, size)
	}
	return
}

func uniform(b Input, at int, n uint64, count, fixed, size int) (cols uint64, ok bool) {
	first := b.Count(at + count)
	stride := uint64(fixed) + first*uint64(size)
	if stride > b.left(at)/n {
		return 0, false
	}
	counts := View[byte](b, at+count, int(n*stride)-count)
	return first, asm.CheckStride(counts, int(stride), int(n), uint32(first)) < 0
}

// Matrix returns the arrays of a batch of rows structs as one view of encoded.
// first and last are the arrays of its first and last struct, and each struct
// has fixed bytes beside its elements. It fails unless both are views of
// encoded, and all arrays from one to the other are equally long and not empty.
func Matrix[T wire.Number](encoded []byte, first, last []T, rows, fixed int) (wire.Matrix[T], bool) {
	const countSize = 4
	width := uint64(len(first) * cast.SizeOf[T]())
	stride := width + uint64(fixed)
	from, to := uint64(cast.Addr(first)-cast.Addr(encoded)), uint64(cast.Addr(last)-cast.Addr(encoded))
	if width == 0 || len(last) != len(first) || from < countSize || from > to || to > uint64(len(encoded)) ||
		width > uint64(len(encoded))-to || to-from != uint64(rows-1)*stride {
		return wire.Matrix[T]{}, false
	}
	if !cast.Unaligned && stride%uint64(cast.AlignOf[T]()) != 0 ||
		asm.CheckStride(encoded[from-countSize:], int(stride), rows, uint32(len(first))) >= 0 {
		return wire.Matrix[T]{}, false
	}
	return wire.Matrix[T]{Data: encoded[from : to+width : to+width], Rows: rows, Cols: len(first), Stride: int(stride)}, true
}
