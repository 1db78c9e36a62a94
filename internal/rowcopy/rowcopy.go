// Package rowcopy reorders rows of equal size, as splitting a batch by partition and
// putting it together again do.
package rowcopy

// Scatter copies the rows of src, each of size bytes, to the given positions in dst.
func Scatter(dst, src []byte, size int, positions []int32) {
	switch size {
	case 4:
		for i, at := range positions {
			*(*[4]byte)(dst[int(at)*4:]) = [4]byte(src[i*4:])
		}
	case 8:
		for i, at := range positions {
			*(*[8]byte)(dst[int(at)*8:]) = [8]byte(src[i*8:])
		}
	default:
		for i, at := range positions {
			copy(dst[int(at)*size:], src[i*size:][:size])
		}
	}
}

// Pick copies the rows at the given positions in src to dst.
func Pick(dst, src []byte, size int, positions []int32) {
	switch size {
	case 4:
		for i, at := range positions {
			*(*[4]byte)(dst[i*4:]) = [4]byte(src[int(at)*4:])
		}
	case 8:
		for i, at := range positions {
			*(*[8]byte)(dst[i*8:]) = [8]byte(src[int(at)*8:])
		}
	default:
		for i, at := range positions {
			copy(dst[i*size:], src[int(at)*size:][:size])
		}
	}
}
