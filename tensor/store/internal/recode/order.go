package recode

import (
	"encoding/binary"
	"slices"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
)

// WordSize returns the bytes in each unit of d that has a byte order: half of a
// complex number, the whole of any other, and 1 for packed types.
func WordSize(d tensor.DType) int {
	switch elements, size := d.Block(); {
	case elements != 1:
		return 1
	case d == tensor.C64 || d == tensor.C128:
		return size / 2
	default:
		return size
	}
}

// Word reads a number of up to 8 bytes. No bytes give 0.
func Word(b []byte, bigEndian bool) uint64 {
	var wide [8]byte
	if copy(wide[:], b); bigEndian {
		slices.Reverse(wide[:len(b)])
	}
	return binary.LittleEndian.Uint64(wide[:])
}

// Swap copies src to dst, which may be the same bytes, reversing each word of
// 2, 4 or 8 bytes.
func Swap(dst, src []byte, word int) {
	le, be := binary.LittleEndian, binary.BigEndian
	for i := 0; i < len(src); i += word {
		switch word {
		case 2:
			le.PutUint16(dst[i:], be.Uint16(src[i:]))
		case 4:
			le.PutUint32(dst[i:], be.Uint32(src[i:]))
		default:
			le.PutUint64(dst[i:], be.Uint64(src[i:]))
		}
	}
}

// OrderMatters reports whether the column-major and row-major forms of an array
// of this shape differ.
func OrderMatters(shape tensor.Shape) bool {
	return !slices.Contains(shape, 0) && len(squeeze(shape)) > 1
}

func squeeze(shape tensor.Shape) (dims []int) {
	for _, d := range shape {
		if d != 1 {
			dims = append(dims, int(d))
		}
	}
	return dims
}

// ToRowMajor copies a column-major array, for whose shape [OrderMatters], into dst.
func ToRowMajor(dst, src []byte, d tensor.DType, shape tensor.Shape) {
	switch _, size := d.Block(); size {
	case 1:
		reverseAxes[[1]byte](dst, src, squeeze(shape))
	case 2:
		reverseAxes[[2]byte](dst, src, squeeze(shape))
	case 4:
		reverseAxes[[4]byte](dst, src, squeeze(shape))
	case 8:
		reverseAxes[[8]byte](dst, src, squeeze(shape))
	default:
		reverseAxes[[16]byte](dst, src, squeeze(shape))
	}
}

// reverseAxes transposes the first axis, contiguous in src, with the last,
// contiguous in dst, once for each position on the axes between.
func reverseAxes[T any](dstBytes, srcBytes []byte, dims []int) {
	dst, src := cast.Slice[T](dstBytes), cast.Slice[T](srcBytes)
	rows, middle, columns := dims[0], dims[1:len(dims)-1], dims[len(dims)-1]
	for plane := range len(src) / rows / columns {
		mirrored, rest := 0, plane // the same position, counted column-major
		for _, d := range slices.Backward(middle) {
			mirrored, rest = mirrored*d+rest%d, rest/d
		}
		transpose(dst[plane*columns:], src[mirrored*rows:], rows, columns, len(src)/rows, len(src)/columns)
	}
}

// transpose works in tiles, so that both sides stay in cache.
func transpose[T any](dst, src []T, rows, columns, dstStride, srcStride int) {
	const tile = 32
	for top := 0; top < rows; top += tile {
		for left := 0; left < columns; left += tile {
			for r := top; r < min(top+tile, rows); r++ {
				for c := left; c < min(left+tile, columns); c++ {
					dst[r*dstStride+c] = src[c*srcStride+r]
				}
			}
		}
	}
}
