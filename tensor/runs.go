package tensor

import (
	"iter"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// Runs locates a slice of a tensor in the tensor's bytes: Count runs of Length
// bytes, the first at Offset and each next one Stride further. Put end to end,
// they are the slice in row-major order. The zero value is an empty slice.
type Runs struct {
	Offset, Length, Stride, Count int64
}

// SliceRuns returns the runs that hold the indices from start up to but not
// including stop along dimension dim. The slice has the shape
// shape.With(dim, stop-start). Runs that touch are merged, so a range of rows is
// one run. It fails if the range would split a byte or a quantized block.
func SliceRuns(d DType, shape Shape, dim int, start, stop int64) (Runs, error) {
	size, err := d.Size(shape)
	if err != nil {
		return Runs{}, err
	}
	if dim < 0 || dim >= len(shape) {
		return Runs{}, fail(ErrRange, "shape %s has no dimension %d", shape.brief(), dim)
	}
	if start < 0 || stop < start || stop > shape[dim] {
		return Runs{}, fail(ErrRange, "range %d:%d is outside dimension %d of shape %s", start, stop, dim, shape.brief())
	}
	if size == 0 || start == stop {
		return Runs{}, nil
	}
	if stop-start == shape[dim] {
		return Runs{Length: size, Stride: size, Count: 1}, nil
	}
	// Parts of a product that fits cannot overflow.
	count, _ := shape[:dim].Elements()
	inner, _ := shape[dim+1:].Elements()
	elems, bytes := int64(layouts[d].elems), int64(layouts[d].bytes)
	first, length, stride := start*inner, (stop-start)*inner, shape[dim]*inner
	if first%elems != 0 || length%elems != 0 || stride%elems != 0 {
		return Runs{}, fail(ErrShape, "range %d:%d of dimension %d of shape %s splits %v's blocks of %d elements", start, stop, dim, shape.brief(), d, elems)
	}
	return Runs{first / elems * bytes, length / elems * bytes, stride / elems * bytes, count}, nil
}

// Split divides size indices among n ranks and returns the range of one, for
// tensor parallelism. When n does not divide size, the first size%n ranks get
// one index more, as with numpy.array_split and torch.tensor_split.
func Split(size int64, rank, n int) (start, stop int64, err error) {
	if size < 0 || rank < 0 || rank >= n {
		return 0, 0, fail(ErrRange, "there is no rank %d of %d in a dimension of %d", rank, n, size)
	}
	r, each, extra := int64(rank), size/int64(n), size%int64(n)
	return r*each + min(r, extra), (r+1)*each + min(r+1, extra), nil
}

// Size returns the bytes in the slice.
func (r Runs) Size() int64 { return r.Length * r.Count }

// From yields the offset in the tensor and the length of each run, beginning
// pos bytes into the slice, so the first may be the end of a run. It yields
// nothing if pos is outside the slice.
func (r Runs) From(pos int64) iter.Seq2[int64, int64] {
	return func(yield func(offset, length int64) bool) {
		if pos < 0 || pos >= r.Size() {
			return
		}
		skip := pos % r.Length
		for i := pos / r.Length; i < r.Count; i++ {
			if !yield(r.Offset+i*r.Stride+skip, r.Length-skip) {
				return
			}
			skip = 0
		}
	}
}

// Copy fills dst with the slice's bytes from pos on, and returns how many it
// copied: fewer than len(dst) only at the slice's end. It panics if data is
// shorter than the tensor that the runs were made for.
func (r Runs) Copy(dst, data []byte, pos int64) int {
	data = data[:len(data):len(data)]
	n := 0
	for offset, length := range r.From(pos) {
		if n += vm.Copy(dst[n:], data[offset:offset+length]); n == len(dst) {
			break
		}
	}
	return n
}
